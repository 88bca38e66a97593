"""Controllers stepped by hand, in Python and in C, and a plant to put them on."""

import ctypes
import subprocess

import control as ct
import numpy as np

INTEGRATOR, TIMES = ct.ss(0, 1, 1, 0), np.linspace(0, 2, 11)


def effort(x, u):
    return x @ x + u @ u


def first(t, x, u, params):
    return x[:1]


def in_python(controller):
    """Return a function that takes one sample of a discrete controller."""
    state = [np.zeros(controller.nstates)]

    def step(y, p=(), t=0):
        given = np.array([*y, *p], float)
        u = controller.output(t, state[0], given)
        state[0] = controller.dynamics(t, state[0], given)
        return u

    return step


def in_c(portable, folder, dtype="float64", m=1):
    """The same by NAME_step. The function's `flags` are those of the latest sample."""
    portable.write_c(folder, "law", dtype)
    command = ["cc", "-std=c99", "-O1", "-shared", "-fPIC", "law.c", "-o", "law.so", "-lm"]
    subprocess.run(command, cwd=folder, check=True, timeout=100)
    library, state = ctypes.CDLL(str(folder / "law.so")), (ctypes.c_double * 2**19)()
    real = ctypes.c_float if dtype == "float32" else ctypes.c_double
    library.law_reset(state)

    def step(y, p=()):
        u = (real * m)()
        step.flags = library.law_step(state, (real * len(y))(*y), (real * (len(p) + 1))(*p), u)
        return np.array(u)

    step.library, step.state, step.real = library, state, real
    return step


def advanced(rate, x, u, params, period):
    h = period / 10
    for _ in range(10):
        slopes = [np.array(rate(0, x, u, params), float)]
        for share in 0.5, 0.5, 1:
            slopes.append(np.array(rate(0, x + share * h * slopes[-1], u, params), float))
        x = x + h * np.array([1, 2, 2, 1]) @ slopes / 6
    return x


def flown(step, rate, measured, x, period, count):
    """Return the states, by rows, of a plant whose first states are measured."""
    states = [np.array(x, float)]
    for _ in range(count):
        states.append(advanced(rate, states[-1], step(states[-1][:measured]), {}, period))
    return np.array(states)
