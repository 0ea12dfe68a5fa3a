NEURON {
    POINT_PROCESS Gap
    POINTER other
    RANGE g
    NONSPECIFIC_CURRENT i
}
PARAMETER { g = 0.001 (uS) }
ASSIGNED { v (mV) other (mV) i (nA) }
BREAKPOINT { i = g * (v - other) }
