# Rscript tests/results/survival_reference.R > tests/results/survival_reference.json
library(survival)
d <- read.csv("datasets/kidney.csv")
d$entry <- (d$id %% 3) * d$time / 4
formula <- Surv(entry, time, status) ~ age + disease + strata(sex)
fit <- coxph(formula, d, ties = "breslow")
curve <- survfit(fit, data.frame(age = 50, disease = "GN", sex = 2), ctype = 1, conf.type = "log-log")
curve <- summary(curve, times = c(20, 100, 300))
both <- coxph(Surv(time, status) ~ disease * strata(sex), d, ties = "breslow")
plain <- coxph(Surv(time, status) ~ age + sex, d, ties = "breslow")
values <- list(
  llf = fit$loglik[2], bic = BIC(fit), params = coef(fit),
  survival = curve$surv, se = curve$std.err, lower = curve$lower, upper = curve$upper,
  martingale = head(resid(fit), 8), deviance = head(resid(fit, "deviance"), 8),
  km = cox.zph(plain)$table[, "chisq"], log = cox.zph(fit, "log")$table[, "chisq"],
  identity = cox.zph(fit, "identity")$table[, "chisq"], km_strata = cox.zph(fit)$table[, "chisq"],
  scaled_first = resid(plain, "scaledsch")[1, ], interaction_llf = both$loglik[2],
  weibull_llf = sum(sapply(1:2, function(s) survreg(Surv(time, status) ~ age, d[d$sex == s, ])$loglik[2]))
)
lines <- sapply(values, function(x) paste0("[", toString(signif(x, 10)), "]"))
cat("{\n", paste0(' "', names(values), '": ', lines, collapse = ",\n"), "\n}\n", sep = "")
