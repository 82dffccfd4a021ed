import pickle
from pathlib import Path

import numpy as np

from sktucker._runtime.pickling import FORMAT_VERSION
from tests.stored import MODELS, fitted, outputs

folder = Path(__file__).parent / f"format{FORMAT_VERSION}"
folder.mkdir(exist_ok=True)
for name in MODELS:
    if not (path := folder / f"{name}.pickle").exists():
        model = fitted(name)
        np.save(path.with_suffix(".npy"), outputs(name, model))
        path.write_bytes(pickle.dumps(model))
