# Writes median_in_r.json with brglm2 0.9. Run it from the project's root.
library(brglm2)
endometrial <- read.csv("models/data/endometrial.csv")
warpbreaks <- read.csv("models/data/warpbreaks.csv")
record <- function(name, formula, family, data) {
  fit <- glm(formula, family, data, method = "brglmFit", type = "AS_median",
             epsilon = 1e-12, maxit = 5000)
  stopifnot(fit$converged)
  numbers <- function(x) paste(sprintf("%.12g", x), collapse = ", ")
  sprintf('  "%s": {"params": [%s], "bse": [%s]}', name, numbers(coef(fit)),
          numbers(sqrt(diag(vcov(fit)))))
}
records <- c(
  sapply(c("logit", "probit", "cloglog"), function(link)
    record(link, HG ~ NV + PI + EH, binomial(link), endometrial)),
  sapply(c("log", "sqrt", "identity"), function(link)
    record(link, breaks ~ wool + tension, poisson(link), warpbreaks))
)
writeLines(c("{", paste(records, collapse = ",\n"), "}"), "tests/reference/median_in_r.json")
