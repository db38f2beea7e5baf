# Writes glm_in_r.json. Run it from the project's root: Rscript tests/reference/glm_in_r.R
library(sandwich)
library(brglm2)

table <- function(name) {
  data <- read.csv(file.path("models/data", paste0(name, ".csv")))
  row <- seq_len(nrow(data))
  cbind(data, w = 1 + row %% 3 / 2, shift = row %% 4 / 50, cluster = row %% 7)
}
control <- list(epsilon = 1e-15, maxit = 500)
r_name <- c(gaussian = "gaussian", gamma = "Gamma", inverse_gaussian = "inverse.gaussian",
            poisson = "poisson", binomial = "binomial")

case <- function(data, formula, family, link, weighted = FALSE, shifted = FALSE, start = NULL) {
  d <- table(data)
  d$prior <- if (weighted) d$w else 1
  d$o <- if (shifted) d$shift else 0
  r_family <- get(r_name[[family]])(link = if (link == "inverse_squared") "1/mu^2" else link)
  r_formula <- as.formula(sub("ncases ~", "cbind(ncases, ncontrols) ~", formula))
  fit <- glm(r_formula, r_family, d, weights = prior, offset = o, start = start, control = control)
  # glm stops on the deviance, which is flat at the maximum. More steps settle the estimates.
  for (step in 1:40) {
    fit <- glm(r_formula, r_family, d, weights = prior, offset = o, start = coef(fit), control = control)
  }
  errors <- function(covariance) sqrt(diag(covariance))
  kinds <- c("deviance", "pearson", "response", "working")
  link_scale <- predict(fit, se.fit = TRUE)
  list(data = data, formula = formula, family = family, link = link, weighted = weighted,
       shifted = shifted, params = coef(fit), bse = errors(vcov(fit)),
       pvalues = coef(summary(fit))[, 4], llf = as.numeric(logLik(fit)), deviance = deviance(fit),
       aic = AIC(fit), bic = BIC(fit), scale = summary(fit)$dispersion,
       HC0 = errors(vcovHC(fit, "HC0")), HC1 = errors(vcovHC(fit, "HC1")),
       HC3 = errors(vcovHC(fit, "HC3")), cluster = errors(vcovCL(fit, d$cluster, type = "HC1")),
       residuals = sapply(kinds, function(k) head(residuals(fit, k), 3), simplify = FALSE),
       fitted = head(fitted(fit), 3), link_errors = head(link_scale$se.fit, 3))
}

firth <- function(data, formula, family, link) {
  fit <- glm(as.formula(formula), get(family)(link = link), table(data), method = brglmFit,
             type = "AS_mean", epsilon = 1e-13, maxit = 5000)
  list(data = data, formula = formula, family = family, link = link, params = coef(fit),
       bse = sqrt(diag(vcov(fit))))
}

trees <- "Volume ~ Girth + Height"
finney <- "Y ~ log(Volume) + log(Rate)"
cases <- list(
  case("trees", trees, "gaussian", "identity", TRUE, TRUE),
  case("trees", trees, "gaussian", "log", TRUE),
  case("trees", trees, "gaussian", "inverse"),
  case("trees", trees, "gamma", "inverse", TRUE),
  case("trees", trees, "gamma", "identity"),
  case("trees", trees, "gamma", "log", TRUE, TRUE),
  case("trees", trees, "gamma", "sqrt"),
  case("warpbreaks", "breaks ~ wool + tension", "inverse_gaussian", "inverse_squared", TRUE),
  case("trees", trees, "inverse_gaussian", "log", FALSE, TRUE),
  case("trees", trees, "inverse_gaussian", "identity"),
  case("warpbreaks", "breaks ~ wool + tension", "poisson", "log", TRUE, TRUE),
  case("warpbreaks", "breaks ~ wool + tension", "poisson", "identity"),
  case("warpbreaks", "breaks ~ wool + tension", "poisson", "sqrt"),
  case("finney", finney, "binomial", "cloglog", FALSE, TRUE),
  case("esoph", "ncases ~ alcgp + tobgp", "binomial", "probit", TRUE),
  case("esoph", "ncases ~ alcgp", "binomial", "log", start = c(-2, 0, 0, 0)),
  case("esoph", "ncases ~ alcgp + tobgp", "binomial", "identity", start = c(0.2, rep(0, 6)))
)
adjusted <- list(
  firth("endometrial", "HG ~ NV + PI + EH", "binomial", "logit"),
  firth("endometrial", "HG ~ NV + PI + EH", "binomial", "probit"),
  firth("endometrial", "HG ~ NV + PI + EH", "binomial", "cloglog"),
  firth("warpbreaks", "breaks ~ wool + tension", "poisson", "log"),
  firth("warpbreaks", "breaks ~ wool + tension", "poisson", "sqrt")
)
lines <- function(items) paste(sapply(items, jsonlite::toJSON, auto_unbox = TRUE, digits = I(13)), collapse = ",\n")
cat('{"glm": [\n', lines(cases), '\n], "firth": [\n', lines(adjusted), "\n]}\n", sep = "",
    file = "tests/reference/glm_in_r.json")
