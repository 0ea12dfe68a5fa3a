"""The equations of NeuroML 2's own rates, gates, channels and pools, in SI units."""

from .types import Definition, LemsDynamics, Selection, Type

STANDARD: dict[str, Type] = {}
# A time constant under a nanosecond is taken as that, since some files give 0 for "at once".
_SPEED = "rateScale / (1e-9 + tauUnscaled)"
_FARADAY = "96485.3"


def _define(
    name: str, parent: str = "", parameters: dict[str, str] | None = None, **derived: Definition
) -> None:
    dynamics = LemsDynamics(derived) if derived else None
    STANDARD[name] = STANDARD.get(parent, Type()).extended(name, parameters, dynamics)


def _define_functions() -> None:
    for kind in ("Rate", "Variable", "Time"):
        _define(f"baseVoltageDep{kind}")
        _define(f"baseVoltageConcDep{kind}", f"baseVoltageDep{kind}")
    z = "((v - midpoint) / scale)"
    shapes = {"Exp": f"exp{z}", "Sigmoid": f"1 / (1 + exp(-{z}))", "ExpLinear": f"linoid(-{z})"}
    for kind, result, dimension in (("Rate", "r", "per_time"), ("Variable", "x", "")):
        parameters = {"rate": dimension, "midpoint": "voltage", "scale": "voltage"}
        _define(f"baseHH{kind}", f"baseVoltageDep{kind}", parameters)
        for name, shape in shapes.items():
            _define(f"HH{name}{kind}", f"baseHH{kind}", None, **{result: f"rate * {shape}"})
    _define("fixedTimeCourse", "baseVoltageDepTime", {"tau": "time"}, t="tau")
    warming = {"q10Factor": "", "experimentalTemp": "temperature"}
    factor = "q10Factor ^ ((temperature - experimentalTemp) / 10)"
    _define("baseQ10Settings")
    _define("q10Fixed", "baseQ10Settings", {"fixedQ10": ""}, q10="fixedQ10")
    _define("q10ExpTemp", "baseQ10Settings", warming, q10=factor)
    _define("baseConductanceScaling")
    _define("baseConductanceScalingCaDependent", "baseConductanceScaling")
    _define("q10ConductanceScaling", "baseConductanceScaling", warming, factor=factor)


def _define_gates() -> None:
    collections = {
        "q10Settings": "baseQ10Settings",
        "subGate": "subGate",
        "states": "KSState",
        "transitions": "KSTransition",
    }
    STANDARD["baseGate"] = Type(("baseGate",), {"instances": ""}, collections=collections)
    _define("gate", "baseGate")
    scale = Selection("q10Settings[*]/q10", "multiply")
    shared: dict[str, Definition] = {
        "rateScale": scale,
        "fcond": "q ^ instances",
        "tau": "1 / speed",
    }
    rates = {"alpha": Selection("forwardRate/r"), "beta": Selection("reverseRate/r")}
    by_rates = {"speed": "(alpha + beta) * rateScale", "inf": "alpha / (alpha + beta)"}
    timed = {"tauUnscaled": Selection("timeCourse/t"), "speed": _SPEED}
    steady = {"inf": Selection("steadyState/x")}

    def relaxing(derived: dict[str, Definition], opening: str = "inf * speed") -> LemsDynamics:
        return LemsDynamics(derived, ["q"], {"q": f"{opening} - speed * q"}, {"q": "inf"})

    for name, dynamics in {
        "gateHHrates": relaxing({**shared, **rates, **by_rates}, "alpha * rateScale"),
        "gateHHtauInf": relaxing({**shared, **timed, **steady}),
        "gateHHratesTau": relaxing({**shared, **rates, **by_rates, **timed}),
        "gateHHratesInf": relaxing({**shared, **rates, **by_rates, **steady}),
        "gateHHratesTauInf": relaxing({**shared, **rates, **timed, **steady}),
        "gateHHInstantaneous": LemsDynamics({**shared, **steady, "q": "inf", "tau": 0.0}),
        "gateFractional": LemsDynamics({**shared, "q": Selection("subGate[*]/qfrac", "add")}),
        "gateKS": LemsDynamics({**shared, "q": Selection("states[*]/q", "add")}),
    }.items():
        STANDARD[name] = STANDARD["gate"].extended(name, None, dynamics)
    part = relaxing({**timed, **steady, "qfrac": "q * fractionalConductance"})
    STANDARD["subGate"] = Type().extended("subGate", {"fractionalConductance": ""}, part)


def _define_schemes() -> None:
    _define("KSState", "", {"relativeConductance": ""}, q="relativeConductance * occupancy")
    for name, fraction in (("closedState", 0.0), ("openState", 1.0)):
        STANDARD[name] = STANDARD["KSState"].extended(
            name, constants={"relativeConductance": fraction}
        )
    _define("KSTransition")
    _define("forwardTransition", "KSTransition", rf=Selection("rate/r"), rr=0.0)
    _define("reverseTransition", "KSTransition", rf=0.0, rr=Selection("rate/r"))
    _define(
        "tauInfTransition",
        "KSTransition",
        tau=Selection("timeCourse/t"),
        inf=Selection("steadyState/x"),
        rf="inf / tau",
        rr="(1 - inf) / tau",
    )
    _define(
        "vHalfTransition",
        "KSTransition",
        {"vHalf": "voltage", "z": "", "gamma": "", "tau": "time", "tauMin": "time"},
        energy="z * (v - vHalf) / 0.0253",
        rf="1 / (tauMin + tau * exp(-gamma * energy))",
        rr="1 / (tauMin + tau * exp((1 - gamma) * energy))",
    )


def _define_channels() -> None:
    collections = {"gates": "baseGate", "conductanceScaling": "baseConductanceScaling"}
    STANDARD["baseIonChannel"] = Type(
        ("baseIonChannel",), {"conductance": "conductance"}, {}, collections
    )
    _define(
        "ionChannelHH",
        "baseIonChannel",
        conductanceScale=Selection("conductanceScaling[*]/factor", "multiply"),
        gated=Selection("gates[*]/fcond", "multiply"),
        fopen="conductanceScale * gated",
    )
    _define("ionChannel", "ionChannelHH")
    _define("ionChannelKS", "ionChannelHH", fopen=Selection("gates[*]/fcond", "multiply"))
    _define("ionChannelVShift", "ionChannel", {"vShift": "voltage"})
    _define("ionChannelPassive", "ionChannel", fopen=1.0)


def _define_pools() -> None:
    states = ["concentration", "extConcentration"]
    starts = {
        "concentration": "initialConcentration",
        "extConcentration": "initialExtConcentration",
    }
    STANDARD["concentrationModel"] = Type(
        ("concentrationModel",), dynamics=LemsDynamics({}, states, {}, starts)
    )
    # The shell lies inside a sphere of the cell's area. NeuroML's pi has six digits.
    geometry: dict[str, Definition] = {
        "radius": "sqrt(surfaceArea / (4 * 3.14159))",
        "shell": "4 / 3 * 3.14159 * (radius ^ 3 - (radius - shellThickness) ^ 3)",
        "excess": "concentration - restingConc",
    }
    decay = {"decayConstant": "time"}
    for name, parameters, change in (
        (
            "decayingPoolConcentrationModel",
            {**decay, "shellThickness": "length"},
            f"iCa / (2 * {_FARADAY} * shell) - excess / decayConstant",
        ),
        (
            "fixedFactorConcentrationModel",
            {**decay, "rho": ""},
            "rho * iCa / surfaceArea - excess / decayConstant",
        ),
        (
            "fixedFactorConcentrationModelTraub",
            {"beta": "per_time", "phi": ""},
            "1e-9 * phi * iCa / surfaceArea - beta * excess",
        ),
    ):
        dynamics = LemsDynamics(
            geometry, states, {"concentration": change}, starts, {"concentration": "0"}
        )
        STANDARD[name] = STANDARD["concentrationModel"].extended(
            name, {"restingConc": "concentration", **parameters}, dynamics
        )


for _definition in (
    _define_functions,
    _define_gates,
    _define_schemes,
    _define_channels,
    _define_pools,
):
    _definition()
