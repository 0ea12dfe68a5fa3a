: Sodium and potassium currents that fire, and a slow potassium current that adapts.
NEURON { SUFFIX spiking  NONSPECIFIC_CURRENT i }
ASSIGNED { v (mV)  i (mA/cm2) }
STATE { m h n w }
INITIAL {
    m = opening(v + 33, 5)  h = opening(-v - 48, 6)  n = opening(v + 25, 8)  w = opening(v + 25, 6)
}
BREAKPOINT {
    SOLVE gates METHOD cnexp
    i = 0.4 * m * m * m * h * (v - 55) + (0.15 * n * n + 0.004 * w) * (v + 85)
}
DERIVATIVE gates {
    m' = (opening(v + 33, 5) - m) / 0.08
    h' = (opening(-v - 48, 6) - h) / (0.5 + 3 * opening(-v - 40, 8))
    n' = (opening(v + 25, 8) - n) / 1.5
    w' = (opening(v + 25, 6) - w) / (15 + 60 * opening(-v - 30, 5))
}
FUNCTION opening(x, slope) { opening = 1 / (1 + exp(-x / slope)) }
