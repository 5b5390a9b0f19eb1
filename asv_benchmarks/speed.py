"""asv: one algorithm over backends, sizes and modes. Sizes are listed smallest first."""

from . import mechanistic, workloads
from .peers import PEERS
from .workloads import BACKENDS, MODES, ours, workload


class _Timed:
    """`setup` makes the first call, so that compilation is not timed."""

    timeout = 600

    def prepare(self, call, *key):
        self.call, self.key = call, key
        self.result = call()

    def time_steady(self, *_):
        self.call()

    def track_error(self, *_):
        return workloads.error(self.result, *self.key)

    track_error.unit = "relative error"


class Jacobian(_Timed):
    params = (BACKENDS, [10, 55, 100, 200])
    param_names = ("backend", "species")

    def setup(self, backend, species):
        self.prepare(ours(workload("jacobian", species), backend), "jacobian", species)

    def peakmem_call(self, *_):
        self.call()


class Lanes(_Timed):
    params = (BACKENDS, [3, 100], [None, 1])
    param_names = ("backend", "species", "lanes")

    def setup(self, backend, species, lanes):
        self.prepare(ours(workload("jacobian", species), backend, lanes=lanes), "jacobian", species)


class Workers(_Timed):
    params = (BACKENDS, [10, 200], [1, 2])
    param_names = ("backend", "species", "workers")

    def setup(self, backend, species, workers):
        self.prepare(
            ours(workload("jacobian", species), backend, workers=workers), "jacobian", species
        )


class Modes(_Timed):
    params = (BACKENDS, [2, 10, 30], MODES)
    param_names = ("backend", "species", "mode")

    def setup(self, backend, species, mode):
        self.prepare(ours(workload("jacobian", species), backend, mode=mode), "jacobian", species)


class Gradient(_Timed):
    params = (BACKENDS, [10, 55, 100, 200])
    param_names = ("backend", "species")

    def setup(self, backend, species):
        self.prepare(ours(workload("gradient", species), backend), "gradient", species)


class Fit(_Timed):
    params = (BACKENDS,)
    param_names = ("backend",)

    def setup(self, backend):
        self.prepare(ours(workload("fit"), backend), "fit")


class Mechanistic(_Timed):
    params = (list(mechanistic.MODELS), [False, True])
    param_names = ("model", "jit")

    def setup(self, model, jit):
        problem = workloads.jitted(workload(model)) if jit else workload(model)
        self.prepare(ours(problem, "autograd"), model)
        self.solve, self.matrix = workloads.plain_solve(problem), workloads.whole_matrix(problem)
        self.solve(), self.matrix()

    def time_plain_solve(self, *_):
        self.solve()

    def time_whole_matrix(self, *_):
        self.matrix()


class Neural(_Timed):
    params = (BACKENDS, [2, 256])
    param_names = ("backend", "rows")

    def setup(self, backend, rows):
        self.prepare(ours(workload("neural", rows), backend), "neural", rows)


class Peers(_Timed):
    """PETSc times itself, in a process of its own, so it is left to the table of ratios."""

    params = (sorted(PEERS.keys() - {"PETSc"}), [3, 10, 100], ["gradient", "jacobian"])
    param_names = ("peer", "species", "workload")

    def setup(self, peer, species, name):
        if name == "jacobian" and peer not in ("Diffrax", "torchdiffeq odeint", "CasADi CVODES"):
            raise NotImplementedError("This peer has no batched reverse pass.")
        try:
            call = PEERS[peer](workload(name, species))
        except ImportError as error:
            raise NotImplementedError from error
        self.prepare(call, name, species)


class HessianVectorProduct:
    params = (BACKENDS, [3, 10, 100])
    param_names = ("backend", "species")
    timeout = 600

    def setup(self, backend, species):
        problem = workload("gradient", species)
        self.gradient, self.product = (
            ours(problem, backend),
            workloads.hessian_vector_call(problem, backend),
        )
        self.gradient(), self.product()

    def time_gradient(self, *_):
        self.gradient()

    def time_product(self, *_):
        self.product()
