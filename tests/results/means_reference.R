# Writes means_reference.json. Run from the repository's root:
#   Rscript tests/results/means_reference.R
suppressMessages({library(lme4); library(emmeans); library(pbkrtest); library(jsonlite)})
table <- function(name) read.csv(file.path("datasets", paste0(name, ".csv")), stringsAsFactors = TRUE)
packages <- c("lme4", "emmeans", "pbkrtest", "car", "glmmTMB", "ordinal")
out <- list(source = paste(packages, sapply(packages, function(p) format(packageVersion(p)))))
emm_options(cov.keep = character(0), msg.interaction = FALSE)
tight <- list(optimizer = "bobyqa", optCtrl = list(rhoend = 1e-10))
linear <- function(formula, data, ...)
  do.call(lmer, list(formula, data, control = do.call(lmerControl, tight), ...))
exact <- function(formula, data, family)
  do.call(glmer, list(formula, data, family, nAGQ = 15, control = do.call(glmerControl, tight)))

# The estimate, se, df, limits and p-value of each row
rows <- function(grid, ...) {
  s <- as.data.frame(summary(grid, infer = TRUE, ...))
  first <- match("SE", names(s)) - 1
  setNames(as.list(s[c(first + 0:4, ncol(s))]), c("estimate", "se", "df", "lower", "upper", "pvalue"))
}

women <- table("contraception")
fit <- exact(use ~ urban * livch + I(age / 10) + I(age^2 / 100) + (1 | district), women, binomial)
means <- emmeans(fit, ~ livch | urban)
out$binomial <- list(
  linear = rows(means), response = rows(means, type = "response"),
  log_odds = rows(pairs(means)), differences = rows(pairs(regrid(means))),
  equal = rows(emmeans(fit, ~ urban, at = list(age = 5)), type = "response"),
  proportional = rows(emmeans(fit, ~ urban, weights = "proportional"), type = "response"),
  cells = rows(emmeans(fit, ~ urban, weights = "cells"), type = "response"),
  reference = rows(contrast(means, "trt.vs.ctrl"), adjust = "holm"),
  consecutive = rows(contrast(means, "consec"), adjust = "bonferroni"),
  trend = rows(contrast(means, list(trend = c(-3, -1, 1, 3)))))

seizures <- table("epilepsy")
fit <- exact(y ~ trt * factor(period) + log(base) + offset(log(age)) + (1 | subject), seizures, poisson)
# The offset is stated, since this version would take the mean of the logarithms.
means <- emmeans(fit, ~ trt, offset = log(mean(seizures$age)))
out$count <- list(response = rows(means, type = "response"), differences = rows(pairs(regrid(means))),
                  at = rows(emmeans(fit, ~ period | trt, at = list(base = 20), offset = 0), type = "response"))

fit <- glmmTMB::glmmTMB(y ~ trt + lbase, seizures, poisson, ziformula = ~ trt + lage)
out$two_part <- list(conditional = rows(emmeans(fit, ~ trt, df = Inf), type = "response"),
                     zero = rows(emmeans(fit, ~ trt, component = "zi", df = Inf), type = "response"))

wine <- transform(table("wine"), rating = factor(rating), judge = factor(judge))
fit <- ordinal::clmm(rating ~ temp + contact + (1 | judge), data = wine, nAGQ = 25)
out$ordinal <- rows(emmeans(fit, ~ temp | rating, mode = "prob"))

cake <- table("cake")
cake <- transform(cake[(seq_len(270) - 1) %% 11 != 0 & (seq_len(270) - 1) %% 7 != 0 & cake$replicate <= 5, ],
                  heat = factor(temp))
plots <- angle ~ recipe * heat + (1 | replicate) + (1 | recipe:replicate)
fit <- linear(plots, cake)
means <- emmeans(fit, ~ heat, lmer.df = "kenward-roger")
by_term <- function(a, columns) lapply(columns, function(j) a[rownames(a) != "(Intercept)", j])
named <- c(statistic = 1, df_num = 2, df_denom = 3, pvalue = 4)
summed <- linear(plots, cake, contrasts = list(recipe = contr.sum, heat = contr.sum))
out$cake <- list(
  means = rows(means), pairs = rows(pairs(means)),
  type2 = by_term(car::Anova(fit, type = 2, test.statistic = "F"), named),
  type3 = by_term(car::Anova(summed, type = 3, test.statistic = "F"), named))

fit <- linear(plots, subset(cake, !(recipe == "A" & temp == 175)))
means <- emmeans(fit, ~ recipe, lmer.df = "asymptotic")
joint <- joint_tests(fit, lmer.df = "asymptotic")[1:3, ]
out$empty_cell <- list(means = rows(means), pairs = rows(pairs(means), adjust = "none"),
                       df_num = joint$df1, statistic = joint$F.ratio)

kenward_roger <- function(fit, L) {
  adjusted <- vcovAdj(fit)
  test <- KRmodcomp(fit, L)$stats
  list(se = sqrt(diag(as.matrix(adjusted))), joint = c(test$Fstat, test$ddf, test$p.value),
       df = apply(diag(ncol(L)), 1, Lb_ddf, V0 = vcov(fit), Vadj = adjusted))
}
sleep <- table("sleepstudy")
sleep <- sleep[(seq_len(180) - 1) %% 7 != 0 & seq_len(180) > 6, ]
flat <- table("dyestuff2")[-c(1, 9, 22), ]
flat$x <- seq_len(27) %% 3
out$kenward_roger <- list(
  slopes = kenward_roger(linear(Reaction ~ Days + I(Days^2) + (Days | Subject), sleep), diag(3)[2:3, ]),
  crossed = kenward_roger(linear(angle ~ recipe + (1 | replicate) + (1 | heat), cake), diag(3)),
  boundary = kenward_roger(linear(Yield ~ x + (1 | Batch), flat), diag(2)))

lines <- sapply(names(out), function(name)
  sprintf('"%s": %s', name, toJSON(out[[name]], digits = I(8), na = "string")))
writeLines(c("{", paste(lines, collapse = ",\n"), "}"), "tests/results/means_reference.json")
