"""Sets of `.mod` files that share ions, drawn from NMODL's grammar.

Every expression lies between 0 and 1, so that any of them can be a gate's steady state or scale a
rate. The same few names serve as parameters, arguments and LOCALs, which so hide each other.

    python tests/generated_mechanisms.py FOLDER FIRST_SEED COUNT
"""

import random
import sys
from pathlib import Path

from neuron_sections import CELSIUS, disagreement, in_jaxneuron, in_neuron

import jaxneuron as jn

NAMES = ("pa", "pb", "pc")
# For each ion: its usual concentrations inside and outside, and what USEION adds.
IONS = {"na": (10, 140, ""), "k": (54.4, 2.5, ""), "ca": (5e-5, 2, ""), "x": (1, 1, " VALENCE -1")}


class Draw(random.Random):
    def chance(self, probability):
        return self.random() < probability

    def number(self, low, high):
        return f"{self.uniform(low, high):.4g}"

    def of_voltage(self, v):
        half, slope = self.choice([self.number(-70, 0), "half"]), self.number(4, 15)
        x = self.choice([f"({v} - {half})", f"({half} - {v})", f"(-{v} + {half})"])
        return self.choice(
            [
                f"1/(1 + exp({x}/{slope}))",
                f"(1 + tanh({x}/slope))/2",
                f"0.005*{x}/(1 - exp(-{x}/slope))",
                f"{x}/(200*(exp({x}/{slope}) - 1))",
                f"exp(-({x}/40)^2)",
            ]
        )

    def expression(self, names, v, depth=2):
        if not depth or self.chance(0.2):
            leaves = [self.number(0.05, 1), self.of_voltage(v), *self.choices(names, k=3)]
            return f"({self.choice(leaves)})"
        a, b = (self.expression(names, v, depth - 1) for _ in range(2))
        forms = [f"{a}*{b}", f"({a} + {b})/2", f"1 - {a}", f"{a}/(1 + {b})", f"{a}^2", f"1/2*{a}"]
        forms += [f"fabs({a} - {b})", f"atan({a})", f"pow(0.5, {a})", f"-{a}^2 + 1", f"2^-{a}"]
        return f"({self.choice(forms)})"

    def condition(self, v):
        tests = [f"{v} {self.choice(['<', '>', '<=', '>='])} {self.number(-80, 20)}" for _ in "ab"]
        forms = ["{}", "{}", "!({})", "{} && {}", "{} || {}", "slope != 7 || {} && {}", "half"]
        return self.choice(forms).format(*tests)

    def block(self, readable, targets, v, depth=2, may_return=False):
        """Return statements that read the `readable` names and change some of the `targets`."""
        lines, own = [], self.sample(NAMES, self.randrange(3))
        outer = [name for name in readable if name not in own]
        if own:
            lines += [
                f"LOCAL {', '.join(own)}",
                *(f"{n} = {self.expression(outer, v, 1)}" for n in own),
            ]
        readable, targets = [*outer, *own], [*targets, *own]
        for _ in range(self.randint(1, 2)):
            kind = self.randrange(6) if depth else 0

            def inner(more=()):
                body = self.block([*readable, *more], targets, v, depth - 1, may_return)
                return f"{{\n{body}\n}}"

            if kind <= 2:
                lines.append(f"{self.choice(targets)} = {self.expression(readable, v, 1)}")
            elif kind <= 4:
                second = f" else if ({self.condition(v)}) {inner()}" * self.chance(0.2)
                last = f" else {inner()}" * self.chance(0.5)
                lines.append(f"if ({self.condition(v)}) {inner()}{second}{last}")
            else:
                lines.append(f"FROM j{depth} = 0 TO 1 {inner([f'j{depth}/2'])}")
        if may_return and self.chance(0.15):
            lines.append(f"VERBATIM\n{self.choice(['return 0;', '/* a: b */'])}\nENDVERBATIM\n")
        return "\n".join(lines)

    def table(self, names):
        ends = f"FROM {self.choice([-100, -75])} TO {self.choice([5, 100])}"
        text = f"TABLE {names} DEPEND half, slope {ends} WITH {self.choice([13, 47, 199])}"
        return text * self.chance(0.35)

    def rates(self, readable):
        """Return a function `shape`, and a procedure `rates` that sets `inf` and `tau`."""
        v, table = self.choice(["v", "u"]), self.table("inf, tau")
        # A table that reads anything but its argument and parameters is seldom sound.
        readable = [*NAMES] if table and self.chance(0.9) else readable
        return f"""
FUNCTION shape(u) {{
{self.table("")}
shape = {self.expression(NAMES, "u")}
if (slope > 0) {{ {self.block([*NAMES, "shape"], ["shape"], "u", 1, True)} }}
}}
PROCEDURE rates({v}) {{
{table}
FROM j = 0 TO N - 1 {{
inf[j] = {self.expression([*readable, f"shape({v} + 5*j)"], v)}
tau[N - 1 - j] = {self.expression([*readable, "j/3"], v, 1)}
}}
if (slope > 0) {{ {self.block([*readable, "inf[0]"], ["inf[0]", "inf[1]", "tau[0]"], v, 1, True)} }}
}}"""

    def gates(self):
        """Return the states, their start, the SOLVE, the block solved, and what is open."""
        # NEURON cannot translate the derivative of an array.
        is_stepped = self.chance(0.3)
        m, h = ("s[0]", "s[1]") if is_stepped and self.chance(0.5) else ("m", "h")
        states = "m h" if m == "m" else "s[N]"
        pairs = [(x, f"inf[{k}]", f"(0.5 + 8*tau[{k}])") for k, x in enumerate((m, h))]
        start = self.choice(
            [f"{m} = inf[0]\n{h} = inf[1]", f"{m} = 0.3\n{h} = 1 - {m}", f"{h} = pa"]
        )
        if is_stepped:
            steps = "\n".join(f"{x} = {x} + (1 - exp(-dt/{t}))*({s} - {x})" for x, s, t in pairs)
            solve, block = "SOLVE move", f"PROCEDURE move() {{\nrates(v)\n{steps}\n}}"
        else:
            method = self.choice(["cnexp", "derivimplicit"])
            laws = "\n".join(f"{x}' = ({s} - {x})/{t}" for x, s, t in pairs)
            solve, block = (
                f"SOLVE move METHOD {method}",
                f"DERIVATIVE move {{\nrates(v)\n{laws}\n}}",
            )
        return states, start, solve, block, f"{m}^2*{h}"

    def scheme(self):
        """Return the same for a kinetic scheme."""
        states = ["c", "o", "b", "d"][: self.randint(2, 4)]
        pairs = [(self.choice(states[:k]), states[k]) for k in range(1, len(states))]
        rates = [
            [f"(0.05 + {self.choice(['inf', 'tau'])}[{self.randrange(2)}])" for _ in "fb"]
            for _ in pairs
        ]
        lines = [f"~ {a} <-> {b} ({f}, {r})" for (a, b), (f, r) in zip(pairs, rates, strict=True)]
        lines.insert(self.randint(1, len(lines)), "flux = f_flux - 0.5*b_flux")
        conserve = f"CONSERVE {' + '.join(self.sample(states, len(states)))} = {self.choice('12')}"
        start, linear = self.choice(["c = 1", "c = inf[0]\no = 0.5", "", "steady", "linear"]), ""
        if start == "linear":
            balances = [f"~ {a}*{f} = {b}*{r}" for (a, b), (f, r) in zip(pairs, rates, strict=True)]
            equations = "\n".join([*balances, f"~ {' + '.join(states)} = 1"])
            start, linear = "SOLVE begin", f"\nLINEAR begin {{\n{equations}\n}}"
        if start in ("", "steady") or self.chance(0.5):
            lines.append(conserve)
        start = start.replace("steady", "SOLVE move STEADYSTATE sparse")
        block = "KINETIC move {\nrates(v)\n" + "\n".join(lines) + "\n}" + linear
        return (
            " ".join(states),
            start,
            "SOLVE move METHOD sparse",
            block,
            self.choice(["o", "(o + flux)"]),
        )

    def channel(self, suffix, ions):
        ion, other = self.choice(ions), self.choice(ions)
        uses = {ion: [f"e{ion}"]}
        readable = [*NAMES, "(celsius/40)"]
        if self.chance(0.5):
            side = self.randrange(2)
            uses.setdefault(other, []).append(name := other + "io"[side])
            readable += [f"({name}/({name} + {IONS[other][side]}))"] * 2
        is_specific = self.chance(0.8)
        current = f"i{ion}" if is_specific else "i"
        lines = [
            f"USEION {name} READ {', '.join(read)}"
            + f" WRITE i{name}" * (is_specific and name == ion)
            + IONS[name][2]
            for name, read in uses.items()
        ]
        lines += ["NONSPECIFIC_CURRENT i"] * (not is_specific)
        neuron = "\n".join(lines)
        states, start, solve, block, opened = self.scheme() if self.chance(0.35) else self.gates()
        rates = self.rates([*readable, "first"])
        return f"""TITLE A generated channel: with a VERBATIM in its title
NEURON {{
SUFFIX {suffix}
{neuron}
RANGE gbar, first, scale
}}
DEFINE N 2
PARAMETER {{ gbar = 1e-3 (S/cm2)  half = {self.choice([-61.3, -40.7])} (mV)  slope = 7 (mV)
{" ".join(f"{name} = {self.number(0.1, 1)}" for name in NAMES)} }}
ASSIGNED {{ v (mV)  celsius (degC)  inf[N]  tau[N]  first  scale  flux  {current}
{" ".join(name for read in uses.values() for name in read)} }}
STATE {{ {states} }}
INITIAL {{
first = {self.expression(readable, "v")} : kept from the start
rates(v)
{start}
}}
BREAKPOINT {{
{solve}
{"scale = 1" if self.chance(0.95) else ""}
if (slope > 0) {{ {self.block([*readable, "first", "scale"], ["scale"], "v")} }}
{current} = gbar*(0.2 + scale)*(0.01 + {opened})*(v - e{ion})
}}
{block}
{rates}
"""

    def pool(self, suffix, ion, side):
        name, usual = ion + "io"[side], IONS[ion][side]
        state, copy = self.choice([(name, ""), ("store", f"{name} = store")])
        start = f"{state} = {usual}*{self.number(0.5, 2)}" if self.chance(0.6) else ""
        if copy:
            start = (start or f"store = {usual}") + f"\n{copy}" * self.chance(0.5)
        gain = f"{'- '[side]}{usual}*{self.number(0.02, 0.1)}*tanh(30*i{ion})"
        pump = self.choice(
            [f"({usual} - {state})/5", f"0.2*{usual}*(1 - 2*{state}/({state} + {usual}))"]
        )
        return f"""NEURON {{
SUFFIX {suffix}
USEION {ion} READ i{ion}{f", {name}" * self.chance(0.5)} WRITE {name}{IONS[ion][2]}
}}
ASSIGNED {{ i{ion} {name * bool(copy)} }}
STATE {{ {state} }}
INITIAL {{ {start} }}
BREAKPOINT {{ SOLVE fill METHOD derivimplicit
{copy * self.chance(0.5)} }}
DERIVATIVE fill {{ {state}' = {gain} + {pump}
{copy} }}
"""


def write_section(folder, seed):
    """Write the files of one section, and return their paths."""
    draw = Draw(seed)
    ions = draw.sample(sorted(IONS), draw.randint(1, 2))
    texts = {f"c{seed}n{k}": None for k in range(draw.randint(1, 2))}
    texts = {suffix: draw.channel(suffix, ions) for suffix in texts}
    for ion in ions:
        for side in (side for side in (0, 1) if draw.chance(0.3)):
            texts[f"p{seed}{ion}{side}"] = draw.pool(f"p{seed}{ion}{side}", ion, side)
    for suffix, text in texts.items():
        head, found, tail = text.partition("FUNCTION shape")
        if found and draw.chance(0.3):
            (folder / f"{suffix}.inc").write_text(found + tail)
            text = f'{head}INCLUDE "{suffix}.inc"\n'
        (folder / f"{suffix}.mod").write_text(text)
    return [folder / f"{suffix}.mod" for suffix in texts]


def compared(folder, seeds):
    """Yield each section's files, and its disagreement with NEURON or why it is refused."""
    sections = [write_section(folder, seed) for seed in seeds]
    for files, theirs in zip(sections, in_neuron(folder, sections), strict=True):
        try:
            currents = {file.stem: jn.read_nmodl(file, celsius=CELSIUS) for file in files}
        except jn.InputError as error:
            yield files, error
        else:
            yield files, disagreement(in_jaxneuron(currents), theirs)


if __name__ == "__main__":
    import jax

    jax.config.update("jax_enable_x64", True)
    folder, first, count = Path(sys.argv[1]), *map(int, sys.argv[2:])
    folder.mkdir(parents=True)
    for files, result in compared(folder, range(first, first + count)):
        print(*(file.stem for file in files), result, flush=True)
