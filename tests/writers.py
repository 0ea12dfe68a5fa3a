"""A known cell, and each format written from its description."""

import datetime
import struct
from typing import NamedTuple

import numpy as np
from scipy.signal import lfilter

DT, SAMPLES = 0.5, 640
PER_MV = {"mV": 1.0, "V": 1e-3, "uV": 1e3}
PER_PA = {"pA": 1.0, "nA": 1e-3, "A": 1e-12}


def passive(current, dt=DT, resistance=100.0, rest=-70.0):
    """The voltage of a cell with a time constant of 10 ms, which starts in its steady state."""
    kept = np.exp(-dt / 10)
    response = lfilter([0, 1 - kept], [1, -kept], current - current[0]) + current[0]
    return rest + response * resistance / 1000


class Session(NamedTuple):
    """Steps from `holding` to each of `levels`, in pA. Clamped sweeps go to a tenth as many mV."""

    levels: list
    holding: float
    voltage_unit: str = "mV"
    current_unit: str = "pA"
    voltage_first: bool = True
    start: float = 0.0
    clamped: tuple = ()

    def current(self, sweep):
        current = np.full(SAMPLES, float(self.holding))
        current[110:410] = self.levels[sweep]
        return current

    def channels(self, sweep):
        """The name, unit and values of each."""
        current = self.current(sweep)
        voltage = passive(current)
        if sweep in self.clamped:
            voltage = -70 + current / 10
            current = current + 20 * np.diff(voltage, prepend=voltage[0])
        pair = [
            ("Vm", self.voltage_unit, voltage * PER_MV[self.voltage_unit]),
            ("Im", self.current_unit, current * PER_PA[self.current_unit]),
        ]
        return pair if self.voltage_first else pair[::-1]

    @property
    def sweeps(self):
        return [self.channels(k) for k in range(len(self.levels))]

    @property
    def time(self):
        return self.start + np.arange(SAMPLES) * DT

    def arrays(self):
        names = [f"{name}_{unit}" for name, unit, _ in self.channels(0)]
        signals = [np.array([sweep[k][2] for sweep in self.sweeps]) for k in range(2)]
        return {"time_ms": self.time, **dict(zip(names, signals, strict=True))}

    def rows(self):
        yield ["sweep", "t (ms)", *(f"{name} ({unit})" for name, unit, _ in self.channels(0))]
        for number, sweep in enumerate(self.sweeps):
            for row in zip(self.time, *(values for _, _, values in sweep), strict=True):
                yield [number, *map(float, row)]

    def digitised(self):
        """The size of one step of each channel, and the samples of each sweep, interleaved."""
        values = np.array([[values for _, _, values in sweep] for sweep in self.sweeps])
        steps = np.abs(values).max(axis=(0, 2)) / 30_000
        return steps, np.round(values.transpose(0, 2, 1) / steps).astype("<i2")


def csv(path, session):
    path.write_text("\n".join(",".join(map(str, row)) for row in session.rows()))


def xlsx(path, session):
    import openpyxl

    book = openpyxl.Workbook(write_only=True)
    sheet = book.create_sheet("cell")
    for row in session.rows():
        sheet.append(row)
    book.save(path)


def npz(path, session):
    np.savez(path, **session.arrays())


def mat(path, session):
    from scipy.io import savemat

    columns = {name: values.T for name, values in session.arrays().items()}
    savemat(path, {"cell": columns}, do_compression=session.voltage_first)


def mat_73(path, session):
    import h5py

    with h5py.File(path, "w", userblock_size=512) as file:
        file.update(session.arrays())
    with path.open("r+b") as file:
        file.write(b"MATLAB 7.3 MAT-file")


def atf(path, session):
    columns = [channel for sweep in session.sweeps for channel in sweep]
    lines = [
        "ATF\t1.0",
        f"2\t{len(columns) + 1}",
        '"AcquisitionMode=Episodic Stimulation"',
        "\t".join(['"Signals="', *(f'"{name}"' for name, _, _ in columns)]),
        "\t".join(['"Time (s)"', *(f'"Trace ({unit})"' for _, unit, _ in columns)]),
    ]
    rows = zip(session.time / 1000, *(values for _, _, values in columns), strict=True)
    path.write_text("\n".join(lines + ["\t".join(map(str, row)) for row in rows]) + "\n")


def abf(path, session):
    """Version 1.83, whose epoch table and user list hold the steps, but not the holding current."""
    steps, samples = session.digitised()
    head, per_pa = bytearray(6144), PER_PA[session.current_unit]

    def put(offset, layout, *values):
        struct.pack_into("<" + layout, head, offset, *values)

    put(0, "4sfhihii", b"ABF ", 1.83, 5, samples.size, 0, len(samples), 20200101)
    put(40, "i", 12)
    put(120, "hf", 2, 1000 * DT / 2)
    put(138, "iiii", 2 * SAMPLES, 0, len(samples), 1)
    put(244, "ffii", 10.0, 10.0, 32768, 32768)
    put(378, "16h", *range(16))
    put(410, "16h", 0, 1, *[-1] * 14)
    for offset in (730, 922, 1050):
        put(offset, "16f", *[1.0] * 16)
    for k, (name, unit, _) in enumerate(session.channels(0)):
        put(442 + 10 * k, "10s", name.encode().ljust(10))
        put(602 + 8 * k, "8s", unit.encode().ljust(8))
        put(922 + 4 * k, "f", 10 / 32768 / steps[k])
    put(1346, "8s", session.current_unit.encode().ljust(8))
    put(2296, "hhh", 1, 0, 1)
    put(2308, "hh", 1, 1)
    put(2508, "ii", 110 - SAMPLES // 64, 300)
    sizes = ",".join(f"{(level - session.holding) * per_pa:g}" for level in session.levels)
    put(3360, "h", 1)
    put(3368, "h", 22)
    put(3376, "256s", sizes.encode())
    path.write_bytes(head + samples.tobytes())


def _keyed(header, size):
    return "".join(f"{key}={value}\r\n" for key, value in header.items()).encode().ljust(size)


def _named(session):
    header = {}
    for k, (name, unit, _) in enumerate(session.channels(0)):
        header |= {f"YN{k}": name, f"YU{k}": unit, f"YO{k}": k}
    return header


def wcp(path, session):
    steps, samples = session.digitised()
    header = {"VER": 8, "NC": 2, "NR": len(samples), "NBA": 2, "NBD": 5, "ADCMAX": 32767}
    header |= _named(session) | {f"YG{k}": 10 / 32767 / step for k, step in enumerate(steps)}
    analysis = struct.pack("<8s4s11f", b"ACCEPTED", b"TEST", 1, 0, DT / 1000, *[10] * 8)
    records = [analysis.ljust(1024, b"\0") + sweep.tobytes() for sweep in samples]
    path.write_bytes(_keyed(header, 1024) + b"".join(records))


def edr(path, session):
    """It is continuous, so it holds the first sweep only."""
    steps, samples = session.digitised()
    header = {"NC": 2, "NP": 2 * SAMPLES, "NBH": 2048, "AD": 10, "ADCMAX": 32767, "DT": DT / 1000}
    for k, step in enumerate(steps):
        header |= {f"YCF{k}": 10 / 32768 / step, f"YAG{k}": 1, f"YZ{k}": 0}
    path.write_bytes(_keyed(header | _named(session), 2048) + samples[0].tobytes())


def ibw(path, session):
    """Version 2, with a file for each channel of each sweep."""
    for number, sweep in enumerate(session.sweeps):
        for k, (_, unit, values) in enumerate(sweep):
            wave = bytearray(110)
            struct.pack_into("<h", wave, 0, 2)
            axis = (unit.encode(), b"ms", SAMPLES, 0, DT, session.start)
            struct.pack_into("<4s4sihdd", wave, 34, *axis)
            data = values.astype("<f4").tobytes()
            head = struct.pack("<hiiih", 2, 126 + len(data), 0, 0, 0)
            path.with_name(f"cell_ch{k}_{number}.ibw").write_bytes(head + wave + data + bytes(16))


def nwb(path, session):
    """The holding current is the amplifier's bias, and the stimulus starts after the response."""
    import pynwb
    from pynwb import icephys

    file = pynwb.NWBFile("test", "1", datetime.datetime(2020, 1, 1, tzinfo=datetime.UTC))
    electrode = file.create_icephys_electrode("e", file.create_device("d"), "soma")
    volts, amperes = 1e-3 / PER_MV[session.voltage_unit], 1e-12 / PER_PA[session.current_unit]
    for number, sweep in enumerate(session.sweeps):
        values = {name: values for name, _, values in sweep}
        shared = {"electrode": electrode, "gain": 1.0, "rate": 1000 / DT}
        shared |= {"sweep_number": np.uint32(number), "starting_time": session.start / 1000}
        voltage = shared | {"name": f"v{number}", "data": values["Vm"], "conversion": volts}
        current = shared | {"name": f"i{number}", "data": values["Im"], "conversion": amperes}
        if number in session.clamped:
            file.add_acquisition(icephys.VoltageClampSeries(**current))
            file.add_stimulus(icephys.VoltageClampStimulusSeries(**voltage))
            continue
        current["data"] = (values["Im"] - values["Im"][0])[50:]
        current["starting_time"] += 50 * DT / 1000
        bias = session.holding * 1e-12
        file.add_acquisition(icephys.CurrentClampSeries(**voltage, bias_current=bias))
        file.add_stimulus(icephys.CurrentClampStimulusSeries(**current))
    with pynwb.NWBHDF5IO(path, "w") as writer:
        writer.write(file)


WRITERS = [csv, xlsx, npz, mat, mat_73, atf, abf, wcp, edr, ibw, nwb]


def written(writer, folder, session):
    writer(folder / f"cell.{writer.__name__.partition('_')[0]}", session)
    return folder
