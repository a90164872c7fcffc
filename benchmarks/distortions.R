# The peers' side of distortions.py: Rscript distortions.R WORK FILE REPEATS.
# Prints the CPU seconds and the log-likelihood.
arguments <- commandArgs(trailingOnly = TRUE)
d <- read.csv(arguments[2])

works <- list(
  lcmm = function() {
    library(lcmm) # it calls itself by name, and looks for `one` among the global variables
    one <<- lcmm(
      cesd ~ decades + male, random = ~decades, subject = "id", data = d,
      link = "5-manual-splines", intnodes = c(2, 6, 12)
    )
    max(replicate(6, lcmm(
      cesd ~ decades + male, mixture = ~decades, random = ~decades, subject = "id", data = d,
      link = "5-manual-splines", intnodes = c(2, 6, 12), ng = 2, B = random(one)
    )$loglik))
  },
  survreg = function() {
    logLik(survival::survreg(survival::Surv(mmse, mmse < 30) ~ decades + schooled, d, dist = "gaussian"))
  },
  skew_normal = function() sn::selm(cbind(BMI, LBM) ~ 1, data = d)@logL,
  skew_t = function() sn::selm(cbind(BMI, Fe) ~ 1, "ST", data = d)@logL,
  skew_regression = function() sn::selm(albumin ~ years + age, "ST", data = d)@logL
)

set.seed(0)
once <- function() {
  taken <- system.time(capture.output(loglik <<- suppressWarnings(works[[arguments[1]]]())))
  sum(taken[c("user.self", "sys.self")])
}
cat(sprintf("%.8g", c(median(replicate(as.integer(arguments[3]), once())), loglik)), "\n")
