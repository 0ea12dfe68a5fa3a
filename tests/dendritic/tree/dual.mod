: A fast receptor that jumps and a slow one under a block, with depression at each NetCon.
NEURON { POINT_PROCESS Dual  NONSPECIFIC_CURRENT i }
ASSIGNED { v (mV)  i (nA) }
STATE { fast up down }
INITIAL { fast = 0  up = 0  down = 0 }
BREAKPOINT {
    SOLVE decay METHOD cnexp
    i = fast * v + 0.3 * (down - up) * (v - 5) / (1 + 0.25 * exp(-0.08 * v))
}
DERIVATIVE decay { fast' = -fast / 2.5  up' = -up / 3  down' = -down / 45 }
NET_RECEIVE(weight, left, latest) {
    INITIAL { left = 1  latest = 0 }
    left = 1 - (1 - left) * exp((latest - t) / 60)
    fast = fast + weight * left
    up = up + weight * left
    down = down + weight * left
    left = 0.85 * left
    latest = t
}
