"""Which rare peaks `mslib maldi` keeps in an image: a simulated one, and real spectra laid out as pixels.

python benchmarks/imaging.py [--side 224]
"""

import argparse
import struct
import tempfile
from pathlib import Path

import numpy as np
from measure import DATA

import mslib
from mslib.io.maldi.discover import find_sources, list_spots
from mslib.io.maldi.spots import read_spot
from mslib.spark.in_process import InProcessEngine

AXIS = np.linspace(3000, 5000, 2000)
WIDTH, OFFSET = 5, 30  # of a peak, in m/z; the counts under it
BY_FREQUENCY = {"filter.min_frequency": 0.25}


def write_image(path, mz, rows, width, height):
    """As ANALYZE 7.5, a row of pixels at a time."""
    header = bytearray(348)
    struct.pack_into("<i", header, 0, 348)
    struct.pack_into("<5H", header, 40, 4, len(mz), width, height, 1)
    struct.pack_into("<2H", header, 70, 16, 32)
    path.write_bytes(header)
    mz.astype("<f4").tofile(path.with_suffix(".t2m"))
    with path.with_suffix(".img").open("wb") as stream:
        for row in rows:
            stream.write(row.astype("<f4").tobytes())
    return path


def features(image, out, **settings):
    result = mslib.maldi(InProcessEngine(), image, out, settings=settings, overwrite=True)
    return result.to_pandas("consensus")["mz"].to_numpy()


def simulated(folder, side):
    y, x = np.mgrid[:side, :side] - side // 2
    rng, tissue = np.random.default_rng(0), np.hypot(x, y) < 0.4 * side

    def disc(at):
        return np.hypot(x - at, y) < side * np.sqrt(0.005 / np.pi)

    common = {mz: (np.ones_like(tissue), 300) for mz in (3100, 3500, 4000, 4500, 4900)} | {3700: (tissue, 1000)}
    rare = {
        "a patch of 0.5%, 100 counts high": (3250, disc(0), 100),
        "a patch of 0.5%, 20 counts high": (3380, disc(side // 5), 20),
        "a patch of 0.5%, 10 counts high": (3850, disc(-side // 5), 10),
        "a line one pixel wide": (4150, tissue & (y == 5), 100),
        "one spot of 3 by 3 pixels": (4300, (abs(x - 9) < 2) & (abs(y - 9) < 2), 100),
        "0.5% of the pixels, scattered": (4700, rng.random(x.shape) < 0.005, 100),
    }
    ions = common | {mz: (where, height) for mz, where, height in rare.values()}
    shapes = np.array([height * np.exp(-0.5 * ((AXIS - mz) / WIDTH) ** 2) for mz, (_, height) in ions.items()])
    present = np.stack([where for where, _ in ions.values()], axis=-1)
    image = write_image(folder / "a.hdr", AXIS, (rng.poisson(OFFSET + row @ shapes) for row in present), side, side)
    found = features(image, folder / "simulated")
    for name, (mz, _, _) in rare.items():
        print(f"{name}: {'kept' if np.abs(found - mz).min() < WIDTH / 2 else 'lost'}")
    plain = features(image, folder / "simulated", **BY_FREQUENCY)
    for name, mz in (("with neighbours", found), ("by frequency alone", plain)):
        false = np.abs(mz[:, None] - np.array(list(ions))).min(axis=1) > WIDTH / 2
        print(f"{side**2:,} pixels, {name}: {len(mz)} features, of which {false.sum()} are no ion", flush=True)


def real(folder):
    """In order of name, the spectra of each species lie together. Shuffled, no peak has a place."""
    spots = list_spots(find_sources([str(DATA / "maldi/species96.tar.gz")], []), str(folder / "unpacked"), [])
    mz = read_spot(spots[0])[0]
    spectra = np.array([np.interp(mz, *read_spot(spot)) for spot in spots])
    image = write_image(folder / "species.hdr", mz, spectra, 8, 12)
    print(f"species96 by frequency alone: {len(features(image, folder / 'plain', **BY_FREQUENCY))}")
    print(f"with the species in stripes: {len(features(image, folder / 'stripes'))}")
    for seed in range(3):
        image = write_image(folder / f"{seed}.hdr", mz, np.random.default_rng(seed).permutation(spectra), 8, 12)
        print(f"shuffled: {len(features(image, folder / f'shuffled{seed}'))}")


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--side", type=int, default=224, help="of the simulated image, in pixels")
    with tempfile.TemporaryDirectory() as scratch:
        simulated(Path(scratch), parser.parse_args().side)
        real(Path(scratch))
