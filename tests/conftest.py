import os

# The test workers already fill the cores. Tests of threads ask for their own.
os.environ.setdefault("HGLM_NUM_THREADS", "1")
os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")
os.environ.setdefault("MPLBACKEND", "Agg")
