"""One network on 1, 2 and 4 processes of this machine: its spikes, and the memory of each.

python benchmarks/processes.py [CELLS] [INPUTS]
"""

import json
import resource
import socket
import subprocess
import sys
import zlib


def peak_megabytes():
    return resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 1024


def work(address, processes, rank, cells, inputs):
    import jax

    if processes > 1:
        jax.distributed.initialize(address, processes, rank, coordinator_bind_address=address)
    import jaxneuron as jn

    net, jump = jn.network, jn.synapses.VoltageJump()

    def run(inputs):
        group = net.Population(
            jn.LIF(refractory=2.0), cells, net.PoissonInput(1000, 12.0, 0.1, jump)
        )
        link = net.Projection(
            "c",
            "c",
            jump,
            net.fixed_total(cells * inputs),
            net.Normal(-0.02, 0.1),
            net.Uniform(1.0, 2.0),
        )
        return net.Network({"c": group}, {"cc": link}).simulate(60.0).spikes["c"].events()

    run(1)
    bare, (who, when) = peak_megabytes(), run(inputs)
    checksum = zlib.crc32(who.tobytes() + when.tobytes())
    print(
        json.dumps(
            {"spikes": len(who), "checksum": checksum, "peak": peak_megabytes(), "bare": bare}
        )
    )


def main(cells=50_000, inputs=2000):
    # Only here, since a worker must join its peers before it imports jaxneuron.
    from results import save

    for processes in (1, 2, 4):
        with socket.create_server(("127.0.0.1", 0)) as free:
            address = f"127.0.0.1:{free.getsockname()[1]}"
        jobs = [json.dumps([address, processes, rank, cells, inputs]) for rank in range(processes)]
        workers = [
            subprocess.Popen([sys.executable, __file__, "--work", job], stdout=subprocess.PIPE)
            for job in jobs
        ]
        results = [json.loads(worker.communicate()[0].splitlines()[-1]) for worker in workers]
        ((spikes, checksum),) = {(own["spikes"], own["checksum"]) for own in results}
        peak, added = (
            max(own["peak"] for own in results),
            max(own["peak"] - own["bare"] for own in results),
        )
        figures = {"spikes": spikes, "checksum": f"{checksum:08x}", "peak": peak, "added": added}
        save("processes", str(processes), **figures)


if __name__ == "__main__":
    if sys.argv[1:2] == ["--work"]:
        work(*json.loads(sys.argv[2]))
    else:
        main(*map(int, sys.argv[1:]))
