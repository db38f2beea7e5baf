# Writes cox_in_r.json. Run it from the project's root: Rscript tests/reference/cox_in_r.R
library(survival)

d <- na.omit(read.csv("models/data/lung.csv"))
row <- seq_len(nrow(d))
d <- cbind(d, month = ceiling(d$time / 30), w = 1 + row %% 3 / 2, o = row %% 4 / 5, id = row %% 17)
new <- data.frame(age = c(50, 72), ecog = c(0, 2), sex = c(2, 1), o = c(0.1, 0.4))
numbers <- function(x) paste0("[", paste(sprintf("%.12g", x), collapse = ","), "]")

case <- function(ties, full) {
  d$prior <- if (full) d$w else 1
  formula <- if (full) Surv(month, dead) ~ age + ecog + strata(sex) + offset(o) else
    Surv(month, dead) ~ age + ecog
  fit <- coxph(formula, d, weights = prior, ties = ties, robust = FALSE, model = TRUE,
               control = coxph.control(eps = 1e-13, toler.chol = 1e-15))
  influence <- residuals(fit, "dfbeta", weighted = TRUE)
  curves <- summary(survfit(fit, new), times = c(0.5, 3, 12.5, 24))
  values <- list(
    params = coef(fit), bse = sqrt(diag(vcov(fit))), llf = logLik(fit), aic = AIC(fit),
    bic = BIC(fit), robust = sqrt(colSums(influence^2)),
    cluster = sqrt(colSums(rowsum(influence, d$id)^2)),
    martingale = head(residuals(fit), 12), deviance = head(residuals(fit, "deviance"), 12),
    survival = curves$surv, lower = curves$lower, upper = curves$upper
  )
  fields <- paste0('  "', names(values), '": ', sapply(values, numbers), collapse = ",\n")
  paste0('"', ties, if (full) "-full" else "-plain", '": {\n', fields, "\n}")
}
cases <- mapply(case, rep(c("efron", "breslow"), 2), rep(c(FALSE, TRUE), each = 2))
writeLines(c("{", paste(cases, collapse = ",\n"), "}"), "tests/reference/cox_in_r.json")
