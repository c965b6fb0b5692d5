# Rscript did.R > did.csv, with DRDID 1.3.0, from this folder.
library(DRDID)
read <- function(name) read.csv(sprintf("../../causalcombo/datasets/data/%s.csv.gz", name))
treated <- subset(read("dehejia_wahba"), treat == 1)
groups <- list(cps = read("cps"), psid = subset(read("lalonde"), exper == 0)[names(treated)])
methods <- list(improved = drdid_imp_panel, ipw = std_ipw_did_panel)
cat("comparison,weighted,method,effect,se\n")
for (group in names(groups)) for (weighted in 0:1) for (method in names(methods)) {
  data <- rbind(treated, groups[[group]])
  x <- model.matrix(~ age + educ + black + hisp + married + nodegr + re74, data)
  weights <- 1 + weighted * (seq_len(nrow(data)) - 1) %% 3
  fit <- methods[[method]](data$re78, data$re75, data$treat, x, weights, trim.level = 1)
  cat(sprintf("%s,%d,%s,%.10g,%.10g\n", group, weighted, method, fit$ATT, fit$se))
}
