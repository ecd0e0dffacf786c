# Writes r_functions.csv: R's model matrix for each formula below, on r_functions_data.csv.
# Terms learn from the first 12 rows. The last two lie outside the range of x.
library(splines)
library(MASS)
d <- read.csv("r_functions_data.csv")
d$f <- factor(d$f, c("mid", "none", "low", "high"))
d$o <- ordered(d$f, c("low", "mid", "high"))
predicted <- c(
  "bs(x)", "bs(x, 5)", "bs(x, df = 3, degree = 1)", "bs(x, knots = 4)", "bs(x, knots = c(6, 3))",
  "0 + bs(x, df = 5, intercept = TRUE)", "bs(x, df = 5, Boundary.knots = c(8, 2))",
  "0 + bs(x, 4, degree = 2, intercept = T, Boundary.knots = c(0, 12))",
  "bs(x, knots = quantile(x, probs = c(0.3, 0.6)), Boundary.knots = range(x))",
  "bs(x, knots = c(1, 2) * 3)", "ns(x)", "ns(x, 3)", "ns(x, knots = c(6, 3))",
  "0 + ns(x, df = 4, intercept = TRUE)", "ns(x, df = 3, Boundary.knots = c(8, 2))",
  "poly(x, 3)", "poly(x, degree = 2, raw = TRUE)", "scale(x, center = FALSE)"
)
fitted <- c(
  "relevel(f, ref = 3)", "relevel(factor(f), ref = 3)", "relevel(as.factor(f), 3)",
  "relevel(factor(k), ref = 2)", "relevel(factor(k), ref = '2')",
  "relevel(relevel(f, 'low'), 'high')", "as.character(k)", "as.character(f)",
  "factor(k, c(10, 2, 3), c('a', 'b', 'a'))", "ordered(k)", "C(ordered(k))", "factor(ordered(k))",
  "factor(k, ordered = TRUE)", "interaction(factor(k), h)", "interaction(h, k, lex.order = TRUE)",
  "interaction(f, h, drop = TRUE, sep = '_')",
  "C(factor(k), contr.treatment(3))", "C(factor(k), contr.treatment(3, base = 2))",
  "C(factor(k), contr.treatment(n = 3, base = 3))", "C(factor(k), contr.treatment(c('p', 'q', 'r'), 2))",
  "C(factor(k), contr.SAS(3))", "C(factor(k), contr.sum(3))", "C(factor(k), contr.helmert(3))",
  "C(factor(k), contr.sdif)", "C(factor(k), contr.sdif(3))", "C(factor(k), contr.poly(3))",
  "C(factor(k), contr.poly(3, scores = c(1, 2, 4)))", "C(factor(k), contr.poly(c(1, 2, 4)))",
  "0 + C(factor(k), contr.sum(3))", "cut(x, 3)", "cut(x, c(10, 0, 4))",
  "cut(x, 3, labels = FALSE)", "cut(x, c(0, 4, 10), c('z', 'a'))",
  "cut(x, 3, ordered_result = TRUE)", "cut(x, quantile(x), include.lowest = TRUE)",
  "cut(x, c(1, 4, 9), include.lowest = TRUE, right = FALSE)",
  "cut(x, c(-Inf, quantile(x, c(0.3, 0.6)), Inf))", "as.numeric(f)", "as.integer(o)",
  "as.numeric(cut(x, 3))", "as.numeric(factor(h, levels = c('v', 'u')))",
  "as.numeric(as.character(factor(k)))", "as.integer(-x)", "I(o >= 'mid')",
  "I(ordered(k, c(10, 2, 3)) >= 2)", "I(ordered(h, c('v', 'u')) < 'u')",
  "ave(x, f)", "ave(x, h, k)", "ave(x, f, FUN = median)", "I(x - ave(x))", "ave(x > 4, k)",
  "I(2 * k %% 3)", "I(x / k %/% 2)", "I(-k %% 3 * 2)", "I(x * h %in% c('u') + k ^ 2 %% 3)",
  "I(1 - (k + 1) %% 4 %% 2)", "I(!h %in% 'u' & x > 2)", "pmax(x, k, 4)", "pmin(x, k, na.rm = TRUE)",
  "round(x, digits = 1)", "round(x / 10, 2)", "round(x)", "exp(x > 3)", "log(x, 3)",
  "scale(x, 5, 2)", "scale(x, FALSE)",
  "plogis(x, 4, 2)", "qlogis(x / 10, scale = 2)", "I(x / var(x) + sum(x) - quantile(x, 0.3))"
)
cells <- function(terms, rows) {
  frame <- model.frame(reformulate(terms), d[1:12, ], drop.unused.levels = TRUE)
  if (length(rows) > 12) frame <- model.frame(terms(frame), d)
  values <- signif(zapsmall(model.matrix(terms(frame), frame), 13), 10)
  data.frame(terms = terms, rows = length(rows), values = paste(values, collapse = " "))
}
tables <- c(lapply(predicted, cells, 1:14), lapply(fitted, cells, 1:12))
write.csv(do.call(rbind, tables), "r_functions.csv", row.names = FALSE)
