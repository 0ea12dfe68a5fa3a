: A synapse with a peak conductance and a label of its own. Nothing here is a POINTER.
NEURON {
    POINT_PROCESS Peaked
    RANGE peak, label
    NONSPECIFIC_CURRENT i
}
PARAMETER { peak = 1  label = 0 }
ASSIGNED { v (mV) i (nA) }
STATE { g (uS) }
INITIAL { g = 0 }
BREAKPOINT { SOLVE decay METHOD cnexp  i = peak * g * v }
DERIVATIVE decay { g' = -g / 4 }
NET_RECEIVE(weight (uS)) { g = g + weight }
