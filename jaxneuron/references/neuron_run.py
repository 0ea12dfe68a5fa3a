"""Starting and stepping a NEURON model in the way that its author does."""

import sys
from typing import Any


def netpyne_simulation() -> Any:
    """Return NetPyNE's simulation, if the script has created one."""
    simulation = sys.modules.get("netpyne.sim")
    return simulation if hasattr(simulation, "cfg") and hasattr(simulation, "net") else None


class RunSystem:
    """The model's own `init` and `advance` where it has those, and else NEURON's bare steps.

    It defines two hoc procedures. `jaxneuron_run(t)` steps up to a time, and `jaxneuron_settle(n)`
    takes so many steps while time stands at 0.
    """

    def __init__(self, h: Any, voltage: float) -> None:
        """A model that names no voltage to start from starts at `voltage` mV."""
        self.h, self._voltage, self._netpyne = h, voltage, netpyne_simulation()
        if self._netpyne is not None:
            # NetPyNE gives NEURON its temperature, its step and its start only just before a run.
            self._netpyne.preRun()
        advance = "advance" if self.has("advance") else "fadvance"
        h(f"proc jaxneuron_run() {{ while (t < $1 - dt / 2) {{ {advance}() }} }}")
        h(f"proc jaxneuron_settle() {{ local k\n for k = 1, $1 {{ t = 0  {advance}() }} }}")

    @property
    def v_init(self) -> float:
        if self._netpyne is not None:
            return float(self._netpyne.cfg.hParams["v_init"])
        return getattr(self.h, "v_init", self._voltage)

    def has(self, procedure: str) -> bool:
        return self._netpyne is None and callable(getattr(self.h, procedure, None))

    def initialise(self) -> None:
        if start := next((name for name in ("stdinit", "init") if self.has(name)), None):
            getattr(self.h, start)()
        else:
            self.h.finitialize(self.v_init)
