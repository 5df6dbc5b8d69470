"""What reaches the client of a Dask cluster, as the data grow tenfold."""

import numpy as np
from common import OUT, main
from distributed import Client, SubprocessCluster
from distributed.comm import tcp
from wsclean_race import observe

import unfringe


def received() -> None:
    """Self-calibration at 256² on two workers, with 1e6 visibilities and with 1e7."""
    sizes, decode = [], tcp.from_frames

    async def counted(frames: list, **options: object) -> object:
        sizes.append(sum(memoryview(frame).nbytes for frame in frames))
        return await decode(frames, **options)

    tcp.from_frames = counted
    options = {"host": "127.0.0.1", "n_workers": 2, "threads_per_worker": 1, "silence_logs": 50}
    with SubprocessCluster(**options) as cluster, Client(cluster) as client:
        for channels in (48, 480):
            observe(path := OUT / "workers.ms", "off-grid,gains", channels=channels)
            sizes.clear()
            data = unfringe.read(path, stream=True)
            result = unfringe.image(data, size=256, pixel="3arcsec", scheduler=client)
            large = np.count_nonzero(np.greater(sizes, 1e5))
            print(
                f"  {sum(sizes) / 1e6:.1f} MB, with {large} messages over 0.1 MB and at most "
                f"{max(sizes) / 1e6:.1f} MB; {result.seconds:.0f} s; {result!r}",
                flush=True,
            )


if __name__ == "__main__":
    main(received=received)
