# The peers' side of cohorts.py: Rscript cohorts.R WORK FILE REPEATS.
# Prints the CPU seconds, the log-likelihood, and at G = 1 the coefficients' standard errors.
arguments <- commandArgs(trailingOnly = TRUE)
d <- read.csv(arguments[2])
if ("Diet" %in% names(d)) d$Diet <- factor(d$Diet) else d$y <- log(d$bili)

lmer <- function(formula) function() {
  fit <- lme4::lmer(formula, d, REML = FALSE)
  c(logLik(fit), sqrt(diag(as.matrix(vcov(fit)))))
}
works <- list(
  lmer_pbc = lmer(y ~ years + age + sex + (1 + years | id)),
  lmer_chicks = lmer(weight ~ poly(Time, 2) * Diet + (1 + Time | Chick)),
  lme = function() {
    fit <- nlme::lme(y ~ years + age + sex, d, ~ 1 + years | id, method = "ML")
    c(logLik(fit), sqrt(diag(vcov(fit))))
  },
  gls = function() {
    fit <- nlme::gls(y ~ years, d, nlme::corCAR1(form = ~ years | id), method = "ML")
    c(logLik(fit), sqrt(diag(vcov(fit))))
  },
  flexmix = function() {
    flexmix::stepFlexmix(y ~ years | id, data = d, k = 4, nrep = 20, verbose = FALSE)@logLik
  },
  hlme = function() {
    one <<- hlme(y ~ years, random = ~years, subject = "id", data = d)
    max(replicate(12, hlme(
      y ~ years, mixture = ~years, random = ~years, subject = "id", ng = 3, data = d, B = random(one)
    )$loglik))
  }
)

# These call themselves by name, and hlme looks for `one` among the global variables.
if (arguments[1] == "hlme") library(lcmm)
if (arguments[1] == "flexmix") suppressMessages(library(flexmix))
set.seed(0)
repeats <- as.integer(arguments[3])
once <- function() {
  taken <- system.time(capture.output(figures <<- suppressWarnings(works[[arguments[1]]]())))
  sum(taken[c("user.self", "sys.self")])
}
cat(sprintf("%.8g", c(median(replicate(repeats, once())), figures)), "\n")
