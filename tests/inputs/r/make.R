# Writes the reference for tests/inputs/test_like_r.py:  Rscript tests/inputs/r/make.R
#
# For each line of formulas.txt it stores the rank of R's model.matrix, and how much of each of
# three random vectors the matrix leaves unexplained. Two different spaces agree on these with
# probability zero.
library(splines)
here <- dirname(sub("--file=", "", grep("--file=", commandArgs(), value = TRUE)))
set.seed(1)
n <- 300
grades <- c("low", "mid", "high", "top")
data <- data.frame(
  a = round(rnorm(n), 3),
  b = round(runif(n, 1, 9), 3),
  x = round(rnorm(n, 40, 12), 2),
  k = sample(1:6, n, TRUE),
  ties = sample(1:12, n, TRUE, c(1, 1, 1, 1, 1, 14, 1, 1, 1, 1, 1, 1)),
  zeros = round(rexp(n, 0.2) * (runif(n) > 0.45), 2),
  capped = pmin(round(runif(n, 0, 16), 2), 10),
  flag = runif(n) < 0.4,
  other = runif(n) < 0.5,
  yes = sample(c("yes", "no"), n, TRUE),
  g = sample(c("east", "north", "south"), n, TRUE),
  h = sample(c("p", "q"), n, TRUE),
  grade = ordered(sample(grades, n, TRUE), grades),
  re74.miss = rbinom(n, 1, 0.3)
)
probes <- matrix(round(rnorm(3 * n), 3), n, dimnames = list(NULL, paste0("probe", 1:3)))
write.csv(cbind(data, probes), file.path(here, "data.csv"), row.names = FALSE, quote = FALSE)

spaces <- lapply(readLines(file.path(here, "formulas.txt")), function(right) {
  fit <- qr(suppressWarnings(model.matrix(as.formula(paste("~", right)), data)), tol = 1e-9)
  data.frame(formula = right, rank = fit$rank, t(signif(colSums(qr.resid(fit, probes)^2), 12)))
})
write.csv(do.call(rbind, spaces), file.path(here, "spaces.csv"), row.names = FALSE)
cat(length(spaces), "formulas, by", R.version.string, "\n")
