# Rscript tests/results/covariance_reference.R > tests/results/covariance_reference.json
suppressMessages({ library(mgcv); library(mmrm); library(nlme) })
fev <- read.csv("datasets/fev.csv", stringsAsFactors = TRUE)
fev$w <- 1 + seq_len(800) %% 3
values <- list()
for (name in c("us", "cs", "csh", "ar1", "ar1h", "toep")) for (reml in c(TRUE, FALSE)) {
  formula <- as.formula(sprintf("FEV1 ~ SEX + ARMCD * AVISIT + %s(AVISIT | USUBJID)", name))
  fit <- mmrm(formula, fev, weights = if (!reml) fev$w, reml = reml, optimizer = "nlminb")
  row <- summary(fit)$coefficients["ARMCDTRT", 1:3]
  values[[paste0(name, if (reml) "_reml" else "_weighted")]] <- c(logLik(fit), row, VarCorr(fit)[2, ])
}
sleep <- read.csv("datasets/sleepstudy.csv")
fit <- lme(Reaction ~ Days, sleep, ~ 0 + Days | Subject, correlation = corAR1(form = ~ Days | Subject))
values$lme <- c(logLik(fit), sqrt(diag(vcov(fit))), head(ranef(fit)$Days, 3))

d <- read.csv("datasets/contraception.csv", stringsAsFactors = TRUE)
d$kids <- as.integer(substr(d$livch, 1, 1))
d$band <- ordered(d$urban)
d$z <- d$district %% 5 - 1.5
new <- data.frame(age = c(-15, -4, 7, 22), urban = c("N", "Y"), z = c(1, -1, 2, 0.5))
new$band <- ordered(new$urban)
smooths <- list(
  plain = kids ~ s(age, bs = "cr"), by_factor = kids ~ urban + s(age, by = urban, bs = "cr", k = 6),
  by_ordered = kids ~ urban + s(age, bs = "cr") + s(age, by = band, bs = "cr", k = 5),
  by_number = kids ~ s(age, bs = "cr") + s(age, by = z, bs = "cr", k = 5)
)
for (name in names(smooths)) {
  fit <- gam(smooths[[name]], data = d, method = "REML")
  terms <- predict(fit, new, type = "terms")
  values[[name]] <- c(predict(fit, new), terms[, ncol(terms)], summary(fit)$edf)
}
fit <- gam(use ~ s(age, bs = "cr"), binomial, d, method = "ML")
values$binomial <- c(-fit$gcv.ubre, predict(fit, new))
values$ml <- -gam(smooths$plain, data = d, method = "ML")$gcv.ubre
lines <- sapply(values, function(x) paste0("[", toString(signif(x, 9)), "]"))
cat("{\n", paste0(' "', names(values), '": ', lines, collapse = ",\n"), "\n}\n", sep = "")
