"""10,000 members of a lockdown that hospital occupancy switches on and off.

Each side gives the susceptibles that are left at the end. A peer gets the loosest tolerance at
which its error comes near epiplume's, against SciPy's events at a tolerance of 1e-12.
"""

import warnings
from functools import cache, partial

import numpy as np
from scipy.integrate import solve_ivp

import epiplume as ep

from harness import best, in_batches, on_processes, require, versus

MEMBERS, CHECKED, END = 10_000, 32, 400.0
MODEL = """
time 0 to 400 every 1 day
beta = 0.4 ± 10%
init S = 1e6 - 100
init I = 100
init H = 0
init L = 0
S -> I @ if(L > 0.5, 0.12, beta) * S * I / 1e6
I -> H @ 0.02 * 0.2 * I
I -> @ 0.98 * 0.2 * I
H -> @ 0.1 * H
when H > 500: L = 1
when H < 100: L = 0
outcome left = final(S)
"""
START = [1e6 - 100, 100.0, 0.0]
BETA = np.random.default_rng(1).uniform(0.36, 0.44, MEMBERS)


def rates(S, I, H, beta):
    infections = beta * S * I * 1e-6
    return [-infections, infections - 0.2 * I, 0.004 * I - 0.1 * H]


def reference(beta):
    t, y, locked = 0.0, START, False
    while t < END:

        def crossing(t, y, level=100 if locked else 500):
            return y[2] - level

        crossing.terminal, rate = True, 0.12 if locked else beta
        found = solve_ivp(
            lambda t, y, rate=rate: rates(*y, rate),
            (t, END),
            y,
            "DOP853",
            events=crossing,
            rtol=1e-12,
            atol=1e-12,
        )
        t, y, locked = found.t[-1], found.y[:, -1], not locked
    return y[0]


@cache
def heyoka_integrator(tolerance, width):
    import heyoka as hy

    states = hy.make_vars("S", "I", "H")

    def switch(ta, sign, k):
        ta.pars[0, k] = 0.12 if sign > 0 else ta.pars[1, k]
        return True

    ways = (500.0, hy.event_direction.positive), (100.0, hy.event_direction.negative)
    events = [hy.t_event_batch(states[2] - x, callback=switch, direction=way) for x, way in ways]
    equations = rates(*states, hy.par[0] + 1e-300 * hy.par[1])
    system = list(zip(states, equations, strict=True))
    return hy.taylor_adaptive_batch(system, np.ones((3, width)), tol=tolerance, t_events=events)


def heyoka_part(tolerance, beta, width=8):
    ta, found = heyoka_integrator(tolerance, width), []
    for block in beta.reshape(-1, width):
        ta.set_time(0.0)
        ta.state[:], ta.pars[:] = np.array(START)[:, None], block
        ta.reset_cooldowns()
        ta.propagate_until(END)
        found.append(ta.state[0].copy())
    return np.concatenate(found)


@cache
def roadrunner(tolerance):
    import roadrunner

    runner = roadrunner.RoadRunner(ep.convert(ep.parse(MODEL)))
    runner.integrator.relative_tolerance, runner.integrator.absolute_tolerance = (
        tolerance,
        tolerance,
    )
    runner.integrator.stiff = False
    return runner


def roadrunner_part(tolerance, beta):
    runner, found = roadrunner(tolerance), []
    for value in beta:
        runner.reset()
        runner["beta"] = value
        found.append(runner.simulate(0, END, 2, ["S"])[-1, 0])
    return np.array(found)


def in_processes(part, tolerance, beta):
    """Both call back into Python, or hold its lock. The workers inherit what is compiled."""
    if len(beta) <= CHECKED:
        return part(tolerance, beta)
    part(tolerance, beta[:8])
    return np.concatenate(on_processes(partial(part, tolerance), np.split(beta, 10)))


@cache
def diffrax_solver(tolerance):
    import diffrax
    import jax
    import jax.numpy as jnp
    import optimistix

    jax.config.update("jax_enable_x64", True)
    term = diffrax.ODETerm(lambda t, y, args: jnp.stack(rates(*y, args[0])))
    event = diffrax.Event(
        lambda t, y, args, **_: y[2] - args[1], optimistix.Newton(tolerance, tolerance)
    )
    control = diffrax.PIDController(tolerance, tolerance * 1e-3)

    def one(beta):
        def phase(state):
            t, y, locked = state
            args = jnp.where(locked, 0.12, beta), jnp.where(locked, 100.0, 500.0)
            found = diffrax.diffeqsolve(
                term,
                diffrax.Tsit5(),
                t,
                END,
                1.0,
                y,
                args,
                stepsize_controller=control,
                event=event,
                throw=False,
            )
            return found.ts[-1], found.ys[-1], ~locked

        return jax.lax.while_loop(lambda x: x[0] < END, phase, (0.0, jnp.array(START), False))[1][0]

    return jax.jit(lambda beta: jax.vmap(one)(beta[0]))


def diffrax_run(tolerance, beta):
    return in_batches(diffrax_solver(tolerance), beta[None], 250)


def compare(rtol, exact):
    def error(found):
        return np.sqrt(np.mean((found[:CHECKED] / exact - 1) ** 2))

    run = partial(ep.outcomes, ep.parse(MODEL), draws=ep.Draws({"beta": BETA}), rtol=rtol, seed=1)
    ours, found = best(lambda: run().values["baseline", "left"], 8)
    peers = {
        "heyoka batch": partial(in_processes, heyoka_part),
        "diffrax vmap": diffrax_run,
        "libroadrunner": partial(in_processes, roadrunner_part),
    }
    for name, run in peers.items():
        tolerances = (10.0**-k for k in range(6 if "diffrax" in name else 3, 13))
        tolerance = next(
            (x for x in tolerances if error(run(x, BETA[:CHECKED])) < 3 * error(found)), None
        )
        require(tolerance, f"{name} does not reach an error of {error(found):.1e}")
        theirs, other = best(partial(run, tolerance, BETA), 1)
        accuracy = f"error {error(found):.1e}; peer {error(other):.1e}"
        versus(f"lockdown, 10,000 members, rtol {rtol:g}", name, ours, theirs, 10, accuracy)


def main():
    warnings.simplefilter("ignore")
    exact = np.array([reference(x) for x in BETA[:CHECKED]])
    for rtol in 1e-5, 1e-7:
        compare(rtol, exact)


if __name__ == "__main__":
    main()
