"""Change lane at any speed from 5 to 30 m/s, beside python-control's own gain scheduling."""

import control as ct
import matplotlib.pyplot as plt
import numpy as np

from control_neoc import lqr_sensitivity


def update(t, x, u, p):
    return [u[0] * np.cos(x[2]), u[0] * np.sin(x[2]), u[0] * np.tan(u[1]) / 3]


car = ct.nlsys(
    update, None, states=["x", "y", "heading"], inputs=["v", "steer"], params={"speed": 15.0}
)
Q, R = np.diag([1, 1, 10]), np.diag([1, 100])
design = lqr_sensitivity(car, Q, R, equilibrium=lambda p: (0, [p["speed"], 0]))  # steady motion
schedule = design.schedule({"speed": (5, 30)})
print(schedule)

# By hand, the speeds are the user's to choose, and nothing checks the gains between them.
speeds = [5, 17.5, 30]
gains = [ct.lqr(ct.linearize(car, 0, [speed, 0]), Q, R)[0] for speed in speeds]
by_hand = ct.create_statefbk_iosystem(car, (gains, speeds), gainsched_indices=["ud[0]"])[1]

figure, ax = plt.subplots(layout="constrained")
times, fine = np.linspace(0, 4, 200), {"rtol": 1e-8, "atol": 1e-10}
for colour, speed in (("C0", 6), ("C1", 12), ("C2", 25)):
    ours = ct.input_output_response(
        schedule.closed_loop(), times, 0, [0, -3, 0], params={"speed": speed}, solve_ivp_kwargs=fine
    )
    theirs = ct.input_output_response(
        by_hand, times, [speed * times, 0, 0, speed, 0], [0, -3, 0], solve_ivp_kwargs=fine
    )
    ax.plot(times, ours.states[1], colour, label=f"schedule, {speed} m/s")
    ax.plot(times, theirs.states[1], "k:", label="gainsched_indices" if speed == 25 else None)
    print(
        f"at {speed} m/s the two differ by {np.abs(ours.states[1] - theirs.states[1]).max():.3f} m"
    )
ax.set(xlabel="time (s)", ylabel="offset (m)")
ax.legend()
figure.savefig("lane_schedule.png")
