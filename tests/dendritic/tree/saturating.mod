: Needs several spikes close together to open, which no sum of responses can follow.
NEURON { POINT_PROCESS Saturating  NONSPECIFIC_CURRENT i }
ASSIGNED { v (mV)  i (nA) }
STATE { messenger }
INITIAL { messenger = 0 }
BREAKPOINT {
    SOLVE decay METHOD cnexp
    i = 0.002 * messenger^4 / (messenger^4 + 50) * (v + 90)
}
DERIVATIVE decay { messenger' = -messenger / 60 }
NET_RECEIVE(weight) { messenger = messenger + 1000 * weight }
