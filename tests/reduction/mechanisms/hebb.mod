: A synapse that grows each time its cell fires.
NEURON {
    POINT_PROCESS Hebb
    NONSPECIFIC_CURRENT i
}
ASSIGNED { v (mV) i (nA) strength }
STATE { g (uS) }
INITIAL { g = 0  strength = 1  net_send(0, 1) }
BREAKPOINT { SOLVE decay METHOD cnexp  i = g * v }
DERIVATIVE decay { g' = -g / 3 }
NET_RECEIVE(weight (uS)) {
    if (flag == 0) { g = g + weight * strength }
    if (flag == 1) { WATCH (v > 0) 2 }
    if (flag == 2) { strength = strength * 1.01 }
}
