# Writes counts_in_r.json. Run it from the project's root: Rscript tests/reference/counts_in_r.R
library(MASS)
library(statmod)
read <- function(name) read.csv(sprintf("models/data/%s.csv", name), stringsAsFactors = TRUE)
yarn <- read("warpbreaks")
yarn$w <- rep(1:3, 18)
claims <- read("insurance")
cancer <- read("esoph")
tight <- glm.control(epsilon = 1e-14, maxit = 200)

numbers <- function(x) sprintf("[%s]", paste(sprintf("%.15g", x), collapse = ", "))
record <- function(fit, dispersion = NULL) {
  # Once more from the estimate, since glm's weights lag its coefficients by a step.
  if (is.null(fit$theta)) fit <- update(fit, start = coef(fit))
  table <- summary(fit, dispersion = dispersion)
  X <- model.matrix(fit)
  scores <- X * fit$weights * fit$residuals / (1 - hatvalues(fit))
  found <- list(
    params = c(coef(fit), 1 / fit$theta),
    bse = c(coef(table)[, 2], fit$SE.theta / fit$theta^2),
    hc3 = sqrt(colSums((scores %*% table$cov.unscaled)^2)),
    deviance = deviance(fit), df_resid = df.residual(fit), scale = table$dispersion,
    pearson = head(residuals(fit, "pearson")), residuals = head(residuals(fit, "deviance"))
  )
  if (grepl("Negative", fit$family$family)) found$llf <- c(logLik(fit))
  paste(sprintf('    "%s": %s', names(found), sapply(found, numbers)), collapse = ",\n")
}
fits <- list(
  estimated = record(glm.nb(breaks ~ wool + tension, yarn, control = tight)),
  weighted = record(glm.nb(breaks ~ wool + tension, yarn, weights = w, control = tight)),
  exposed = record(glm.nb(Claims ~ District + offset(log(Holders)), claims, control = tight)),
  fixed = record(glm(breaks ~ wool + tension, negative.binomial(2), yarn, control = tight), 1),
  quasipoisson = record(glm(breaks / 7 ~ wool + tension, quasipoisson("sqrt"), yarn, w, control = tight)),
  quasibinomial = record(glm(ncases / n ~ tobgp, quasibinomial("probit"), cancer, control = tight)),
  trials = record(glm(ncases / n ~ tobgp, quasibinomial, cancer, n, control = tight)),
  tweedie = record(glm(Claims / Holders ~ Group + Age, tweedie(1.3, 0), claims, Holders, control = tight)),
  steep = record(glm(breaks ~ wool + tension, tweedie(2.6, 0), yarn, control = tight))
)
entries <- paste(sprintf('  "%s": {\n%s\n  }', names(fits), fits), collapse = ",\n")
writeLines(c("{", entries, "}"), "tests/reference/counts_in_r.json")
