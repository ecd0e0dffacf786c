# Writes analysis_reference.json. Run from the repository's root:
#   Rscript tests/results/analysis_reference.R
suppressMessages({library(lmerTest); library(jsonlite)})
table <- function(name) read.csv(file.path("datasets", paste0(name, ".csv")), stringsAsFactors = TRUE)
tight <- lmerControl(optimizer = "bobyqa", optCtrl = list(rhoend = 1e-10))
out <- list(source = paste("lme4", packageVersion("lme4"), "and lmerTest", packageVersion("lmerTest")))

sleep <- table("sleepstudy")
uneven <- sleep[(seq_len(180) - 1) %% 7 != 0 & seq_len(180) > 6, ]
cake <- table("cake")
cake <- cake[(seq_len(270) - 1) %% 11 != 0, ]
tests <- function(fit, L) list(
  df = unname(coef(summary(fit))[, "df"]), p = unname(coef(summary(fit))[, 5]),
  joint = as.list(contestMD(fit, L)[c("F value", "NumDF", "DenDF", "Pr(>F)")]))
curve <- Reaction ~ Days + I(Days^2) + (Days | Subject)
out$satterthwaite <- list(
  slopes_reml = tests(lmer(curve, uneven, control = tight), diag(3)[2:3, ]),
  slopes_ml = tests(lmer(curve, uneven, REML = FALSE, control = tight), diag(3)[2:3, ]),
  weights = tests(lmer(angle ~ recipe + temp + (1 | recipe:replicate), cake, weights = temp,
                       control = tight), diag(4)[2:4, ]),
  crossed = tests(lmer(angle ~ recipe + temp + (1 | replicate) + (1 | recipe:replicate), cake,
                       control = tight), diag(4)[2:3, ]))

deleted <- function(fit, data, group) t(sapply(sort(unique(data[[group]])), function(level)
  unname(fixef(update(fit, data = data[data[[group]] != level, ])))))
describe <- function(fit, data, group) list(
  llf = as.numeric(logLik(fit)), coef = unname(as.matrix(coef(fit)[[group]])),
  response = unname(head(resid(fit, "response"), 8)), pearson = unname(head(resid(fit, "pearson"), 8)),
  deviance = unname(head(resid(fit, "deviance"), 8)), deleted = deleted(fit, data, group))
fit <- lmer(Reaction ~ Days + (Days | Subject), sleep, control = tight)
out$sleepstudy <- describe(fit, sleep, "Subject")
fixed <- var(as.vector(getME(fit, "X") %*% fixef(fit)))
random <- sigma(fit)^2 * mean(rowSums((getME(fit, "Z") %*% getME(fit, "Lambda"))^2))
out$sleepstudy$variances <- c(fixed, random, sigma(fit)^2)
out$sleepstudy$hat_trace <- sum(hatvalues(fit))
out$sleepstudy$conditional_llf <- sum(dnorm(sleep$Reaction, fitted(fit), sigma(fit), log = TRUE))

cbpp <- table("cbpp")
exact <- glmerControl(optimizer = "bobyqa", tolPwrss = 1e-12)
fit <- glmer(cbind(incidence, size - incidence) ~ factor(period) + (1 | herd), cbpp, binomial,
             nAGQ = 25, control = exact)
out$cbpp <- describe(fit, cbpp, "herd")
out$cbpp$llf <- NULL
out$cbpp$odds_ratios <- unname(exp(cbind(fixef(fit), confint(fit, "beta_", method = "Wald"))))

ladder <- anova(lmer(Reaction ~ 1 + (1 | Subject), sleep, REML = FALSE),
                lmer(Reaction ~ Days + (1 | Subject), sleep, REML = FALSE),
                lmer(Reaction ~ Days + (Days || Subject), sleep, REML = FALSE),
                lmer(Reaction ~ Days + (Days | Subject), sleep, REML = FALSE))
out$anova <- list(npar = ladder$npar, aic = ladder$AIC, bic = ladder$BIC,
                  statistic = ladder$Chisq[-1], pvalue = ladder[["Pr(>Chisq)"]][-1])
writeLines(toJSON(out, auto_unbox = TRUE, digits = I(9), pretty = TRUE),
           "tests/results/analysis_reference.json")
