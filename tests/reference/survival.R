# Writes survival.csv, from the sample that tests/questions/test_survival.py draws.
# Usage: Rscript survival.R sample.csv survival.csv
library(survival)
paths <- commandArgs(TRUE)
data <- read.csv(paths[1])
rows <- NULL
for (kind in c("plain", "weights", "clusters")) {
  fit <- switch(kind,
    plain = survfit(Surv(time, event) ~ t, data),
    weights = survfit(Surv(time, event) ~ t, data, weights = w, robust = TRUE),
    clusters = survfit(Surv(time, event) ~ t, data, cluster = g)
  )
  at <- summary(fit, times = c(3, 7, 12))
  means <- summary(fit, rmean = 12)$table
  rows <- rbind(rows, data.frame(
    kind, t = rep(0:1, each = 3), time = at$time, survival = at$surv, se = at$std.err,
    at_risk = at$n.risk, mean = rep(means[, "rmean"], each = 3),
    mean_se = rep(means[, "se(rmean)"], each = 3)
  ))
}
write.csv(rows, paths[2], row.names = FALSE)
