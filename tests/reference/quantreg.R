# Run in this folder. Prints what test_conditional.py holds.
library(quantreg)
data <- read.csv("nawt_sample.csv")
p <- fitted(glm(t ~ x1 + x2 + x3 + x4, quasibinomial, data, weights = w, epsilon = 1e-14))
data$ipw <- data$w * ifelse(data$t == 1, 1 / p, 1 / (1 - p))
data$ipw <- data$ipw / ave(data$ipw, data$t, FUN = sum)
print(coef(rq(y ~ t + x1 + x2, c(0.1, 0.5, 0.9), data, weights = 1000 * ipw))["t", ], digits = 12)
# Without weights, the interval that inverts the rank test.
plain <- rq(y ~ t + x1 + x2, 0.5, data)
print(summary(plain, se = "rank", iid = FALSE, alpha = 0.05)$coefficients["t", ], digits = 6)
