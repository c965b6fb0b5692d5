# Rscript rubin.R > rubin.csv, with mitml 0.4.5. test_rubin.py makes the same estimates.
library(mitml)
names <- c("a", "b", "c", "d")
cat("sets,spread,complete,restrictions,statistic,df,pvalue\n")
for (case in list(c(3, 0.3, Inf), c(20, 0.3, Inf), c(5, 0.2, 40), c(10, 0.6, 150))) {
  m <- case[1]
  qhat <- outer(1:4, 1:m, function(i, j) i / 2 + case[2] * sin(i * j + j^2))
  uhat <- sapply(1:m, function(j) (diag(1:4) + 0.5) * (1 + cos(j) / 5) / 10, simplify = "array")
  dimnames(qhat) <- list(names, NULL)
  dimnames(uhat) <- list(names, names, NULL)
  complete <- if (is.finite(case[3])) case[3]
  gap <- c(1, -1, 0, 0)
  variances <- array(apply(uhat, 3, function(u) gap %*% u %*% gap), c(1, 1, m), list("gap", "gap"))
  one <- testEstimates(qhat = rbind(gap = drop(gap %*% qhat)), uhat = variances,
                       df.com = complete)$estimates
  cat(case, 1, sprintf("%.12g", c(one[3]^2, one[4:5])), sep = ",")
  for (k in 2:3) {
    test <- testConstraints(qhat = qhat, uhat = uhat, df.com = complete,
                            constraints = c("a - b", "a - c", "a - d")[1:k])$test
    cat("\n")
    cat(case, k, sprintf("%.12g", test[c(1, 3, 4)]), sep = ",")
  }
  cat("\n")
}
