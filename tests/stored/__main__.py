import pickle
from pathlib import Path

import numpy as np

from sktucker._runtime.pickling import FORMAT_VERSION
from tests.stored import MODELS, outputs

folder = Path(__file__).parent / f"format{FORMAT_VERSION}"
folder.mkdir()
for name, (make, data, _) in MODELS.items():
    model = make().fit(data)
    (folder / f"{name}.pickle").write_bytes(pickle.dumps(model))
    np.save(folder / f"{name}.npy", outputs(name, model))
