"""Lift any load from 9.5 to 11 kg to a set point, under a speed limit, from one noisy sensor."""

import control as ct

from control_neoc import NonlinearNEOC


def hoist(t, x, u, params):
    return [x[1], (u[0] - 5 * x[1]) / params["mass"] - 9.81]


names = {"states": ["height", "speed"], "inputs": "force", "outputs": "height"}
plant = ct.nlsys(hoist, lambda t, x, u, params: x[0], params={"mass": 10.0}, **names)
limits = {"input_limits": (0, 200), "state_limits": {"speed": (-1, 1)}}
job = {"setpoints": {"height": (0, 4)}, "sample_time": 0.05, "input_move_weight": 1e-3}
design = NonlinearNEOC(plant, 1, 1e-4, **job, **limits)

loads = {"mass": (9.5, 11)}  # the controller is never told which
tuning = {"filter_speed": 10, "margin": {"speed": 0.08}}  # or let robustify(loads) find them
servo = design.output_feedback(RN=0.002**2, **tuning)
review = servo.review(loads)
print(review)
review.plot().figure.savefig("demo.png")
servo.export().write_c("firmware", name="hoist", dtype="float32")
