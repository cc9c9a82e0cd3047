# The pooling baseline: nlme over deSolve, as their manuals write a model, from starts near the truth.
# It reads herd.csv and writes nlme.csv. pooled_speed.py runs it.
library(nlme)
library(deSolve)

rates <- function(t, log_x, p) {
  weight <- exp(p$nu * log_x)
  list((p$xi - exp(log_x)) * (p$gamma - p$kappa * (sum(weight) - (1 - p$eta) * weight)))
}

solve_cow <- function(q, day, follicle) {
  p <- list(gamma = exp(q[["gamma"]]), kappa = exp(q[["kappa"]]), xi = exp(q[["xi"]]), eta = q[["eta"]], nu = q[["nu"]])
  days <- sort(unique(c(0, day)))
  solved <- lsoda(q[["x0"]] + q[c("d1", "d2", "d3")], days, rates, p, rtol = 1e-8, atol = 1e-8)
  exp(solved[cbind(match(day, days), follicle + 1)])
}

# nlme's own differences are finer than the solver's error, and it then never leaves its start. These cost no more.
diameters <- function(cow, day, follicle, gamma, kappa, xi, eta, nu, x0, d1, d2, d3) {
  values <- cbind(gamma, kappa, xi, eta, nu, x0, d1, d2, d3)
  predicted <- numeric(length(day))
  slopes <- 0 * values
  for (rows in split(seq_along(day), cow, drop = TRUE)) {
    q <- values[rows[1], ]
    predicted[rows] <- solve_cow(q, day[rows], follicle[rows])
    for (name in setdiff(names(q), "x0")) {
      moved <- replace(q, name, q[[name]] + 1e-4)
      slopes[rows, name] <- (solve_cow(moved, day[rows], follicle[rows]) - predicted[rows]) / 1e-4
    }
  }
  slopes[, "x0"] <- rowSums(slopes[, c("d1", "d2", "d3")])
  structure(predicted, gradient = slopes)
}

herd <- read.csv("herd.csv")
herd$number <- as.integer(sub("F", "", herd$follicle))
herd$animal <- factor(herd$cow)
# Follicles of equal size never part, and ones in the wrong order stay so. They start in the order of the whole record.
early <- with(herd[herd$day <= 2, ], log(tapply(diameter_mm, animal, mean)))
whole <- with(herd, log(tapply(diameter_mm, list(animal, number), mean)))
effects <- cbind(0, 0, 0, 0.1 * (whole - rowMeans(whole)) + as.vector(early - mean(early)))
colnames(effects) <- c("gamma", "kappa", "xi", "d1", "d2", "d3")
seconds <- system.time(fit <- nlme(
  diameter_mm ~ diameters(animal, day, number, gamma, kappa, xi, eta, nu, x0, d1, d2, d3),
  data = herd,
  fixed = gamma + kappa + xi + eta + nu + x0 ~ 1,
  random = list(animal = pdBlocked(list(pdSymm(gamma + kappa + xi ~ 1), pdIdent(d1 + d2 + d3 ~ 1)))),
  start = list(fixed = c(log(0.07), log(3e-4), log(15), 0.2, 2.15, log(4.4)), random = effects),
  method = "REML",
  control = nlmeControl(msMaxIter = 200, pnlsMaxIter = 20, minScale = 1e-6, tolerance = 1e-3)
))[["elapsed"]]

typical <- fixef(fit)
logged <- c("gamma", "kappa", "xi", "x0")
typical[logged] <- exp(typical[logged])
spread <- sqrt(diag(as.matrix(fit$modelStruct$reStruct[[1]]))) * fit$sigma
write.csv(
  data.frame(parameter = names(typical), typical, spread = c(spread[1:3], NA, NA, spread[4]), seconds),
  "nlme.csv", row.names = FALSE
)
