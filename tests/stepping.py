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
    library, state = ctypes.CDLL(str(folder / "law.so")), (ctypes.c_double * 10_000)()
    real = ctypes.c_float if dtype == "float32" else ctypes.c_double
    library.law_reset(state)

    def step(y, p=()):
        u = (real * m)()
        step.flags = library.law_step(state, (real * len(y))(*y), (real * (len(p) + 1))(*p), u)
        return np.array(u)

    step.library, step.state, step.real = library, state, real
    return step


def flown(step, rate, measured, x, period, count):
    """Return the states, by rows, of a plant (Runge-Kutta) whose first states are measured."""
    states, h = [np.array(x, float)], period / 4
    for _ in range(count):
        x = states[-1]
        u = step(x[:measured])

        def f(y, u=u):
            return np.array(rate(0, y, u, {}), float)

        for _ in range(4):
            a = f(x)
            b = f(x + h / 2 * a)
            c = f(x + h / 2 * b)
            x = x + h / 6 * (a + 2 * b + 2 * c + f(x + h * c))
        states.append(x)
    return np.array(states)
