# Writes levels_in_r.json. Run it from the project's root: Rscript tests/reference/levels_in_r.R
library(ordinal)
library(nnet)

d <- read.csv("models/data/housing.csv")
d$Sat <- factor(d$Sat)
d$shift <- (seq_len(nrow(d)) - 1) %% 4 / 5
new <- d[c(1, 20, 44, 72), c("Infl", "Type", "Cont", "shift")]
tight <- list(gradTol = 1e-10, relTol = 1e-12)

ordinal_case <- function(link) {
  fit <- clm(Sat ~ Infl + Type + Cont, data = d, weights = Freq, link = link, control = tight)
  shifted <- clm(Sat ~ Infl + offset(shift), data = d, weights = Freq, link = link, control = tight)
  cuts_last <- function(x) unname(c(x[-(1:2)], x[1:2]))
  predicted <- predict(fit, new, interval = TRUE)
  list(params = cuts_last(coef(fit)), bse = cuts_last(sqrt(diag(vcov(fit)))), llf = fit$logLik,
       aic = AIC(fit), bic = BIC(fit), shifted = cuts_last(coef(shifted)),
       profile = unname(confint(profile(fit, nsteps = 40, max.steps = 200))),
       mean = unname(predicted$fit), lower = unname(predicted$lwr), upper = unname(predicted$upr))
}
fit <- multinom(Sat ~ Infl + Type + Cont, d, weights = Freq, reltol = 1e-16, Hess = TRUE, trace = FALSE)
cases <- c(sapply(c("logit", "probit", "cloglog"), ordinal_case, simplify = FALSE), list(
  multinomial = list(params = c(t(coef(fit))), bse = unname(sqrt(diag(vcov(fit)))),
                     llf = -fit$value, aic = AIC(fit), mean = unname(predict(fit, new, "probs")))))
cat(jsonlite::toJSON(cases, auto_unbox = TRUE, digits = I(12)), "\n", sep = "",
    file = "tests/reference/levels_in_r.json")
