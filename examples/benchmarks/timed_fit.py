"""One fit in a fresh process, by whichever sktucker is on the path. Prints JSON."""

import json
import sys
import time
import tracemalloc

import numpy as np
import sparse

from sktucker import TuckerHOQRI

if __name__ == "__main__":
    saved, options = np.load(sys.argv[1]), json.loads(sys.argv[2])
    shape = tuple(saved["shape"].tolist())
    X = sparse.COO(saved["coords"], saved["data"], shape, sorted=True, has_duplicates=False)
    TuckerHOQRI(1, tol=0, max_iter=1).fit(X)  # Loads the kernels.
    start = time.perf_counter()
    history = TuckerHOQRI(random_state=0, **options).fit(X).history_
    result = {"seconds": time.perf_counter() - start}
    result |= {name: history[name].tolist() for name in ("time", "objective")}
    tracemalloc.start()
    TuckerHOQRI(random_state=0, **{**options, "tol": 0, "max_iter": 4}).fit(X)
    print(json.dumps({**result, "memory": tracemalloc.get_traced_memory()[1]}))
