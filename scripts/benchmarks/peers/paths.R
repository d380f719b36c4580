# Time huge's nodewise path, or glasso's path, on the problem in a folder:
#   Rscript paths.R FOLDER huge    or    Rscript paths.R FOLDER glasso THRESHOLD
arguments <- commandArgs(trailingOnly = TRUE)
read_doubles <- function(name) {
  path <- file.path(arguments[1], name)
  readBin(path, "double", file.size(path) / 8)
}
lams <- read_doubles("lams")
gram <- read_doubles("gram")
gram <- matrix(gram, sqrt(length(gram)))

solvers <- list(
  huge = function() huge::huge(gram, lambda = lams, method = "mb", verbose = FALSE)$beta,
  glasso = function() {
    path <- glasso::glassopath(gram, rev(lams), thr = as.numeric(arguments[3]), penalize.diagonal = FALSE, trace = 0)
    lapply(rev(seq_along(lams)), function(step) path$wi[, , step])
  }
)
solve_path <- solvers[[arguments[2]]]
answer <- solve_path()
seconds <- median(replicate(3, system.time(solve_path())[["elapsed"]]))
peak <- as.numeric(gsub("\\D", "", grep("VmHWM", readLines("/proc/self/status"), value = TRUE))) / 1024

# Each node's regression is a column here, and R writes by column, so a row-major reader finds it as a row.
writeBin(unlist(lapply(answer, function(step) as.vector(as.matrix(step)))), file.path(arguments[1], "answer"))
cat(sprintf('{"seconds": %f, "peak": %f}\n', seconds, peak))
