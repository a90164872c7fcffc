# The peers' side of peers.py: Rscript peers.R WORK FOLDER. Prints the seconds, then the figures.
arguments <- commandArgs(trailingOnly = TRUE)
table_of <- function(name) read.csv(file.path(arguments[2], paste0(name, ".csv")), row.names = 1)
matrix_of <- function(name) as.matrix(table_of(name))

# Each work loads its package and data, and returns the call that is timed.
works <- list(
  pgmm = function() {
    loadNamespace("pgmm")
    x <- matrix_of("colon461")
    classes <- list(NULL, as.integer(factor(table_of("colon_labels")$class)))
    models <- c("CCC", "CUC", "UCC", "UUC", "CCU", "CCUU", "UCU", "UCUU", "CUCU", "CUU", "UUCU", "UUU")
    function() sapply(models, function(model) {
      fit <- try(pgmm::pgmmEM(x, 2, 3, zstart = 3, zlist = classes, modelSubset = model), TRUE)
      if (inherits(fit, "try-error")) NA else fit$bic[[model]][1]
    })
  },
  mctfa = function() {
    loadNamespace("EMMIXmfa")
    x <- matrix_of("chowdary")
    function() EMMIXmfa::mctfa(x, 2, 2, nkmeans = 5, nrandom = 5)$logL
  },
  search = function() {
    library(mclust)
    x <- na.omit(matrix_of("heat_shock"))
    function() unlist(Mclust(x, G = 1:9, verbose = FALSE)[c("loglik", "bic")])
  },
  small = function() {
    library(mclust)
    x <- drop(matrix_of("table"))
    function() as.vector(Mclust(x, G = 1:9, verbose = FALSE)$BIC)
  },
  bootstrap = function() {
    library(mclust)
    x <- matrix_of("table")
    function() {
      test <- mclustBootstrapLRT(x, "VVV", nboot = 999, maxG = 3, verbose = FALSE)
      c(Mclust(x, 1, "VVV", verbose = FALSE)$loglik + sum(test$obs) / 2, test$p.value)
    }
  },
  screen = function() {
    loadNamespace("EMMIXgene")
    x <- t(scale(t(scale(t(log(matrix_of("colon")))))))
    function() sum(EMMIXgene::select_genes(x, random_starts = 4)$selected)
  }
)

set.seed(0)
call <- suppressMessages(works[[arguments[1]]]())
clocks <- if (Sys.getenv("OMP_NUM_THREADS") == "1") c("user.self", "sys.self") else "elapsed"
once <- function() sum(system.time(capture.output(figures <<- suppressWarnings(call())))[clocks])
seconds <- median(replicate(if (arguments[1] == "small") 3 else 1, once()))
cat(sprintf("%.6f", c(seconds, figures)), "\n")
