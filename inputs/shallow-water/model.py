"""The shallow-water equations on a rotating plane that is periodic, on Arakawa's C grid.

u lies on each cell's low face along x, and v on its low face along y.
"""

import numpy as np

GRAVITY = 9.81


def ahead(field, axis):
    return np.roll(field, -1, axis)


def behind(field, axis):
    return np.roll(field, 1, axis)


def step(state, depth, spacing, dt, coriolis, viscosity, drag):
    """Gravity waves go forward and backward, and all else forward, so that a cell reads only those that touch it."""
    h, u, v = state

    def slope(field, axis):
        return (ahead(field, axis) - behind(field, axis)) / (2 * spacing)

    def laplacian(field):
        return sum(ahead(field, axis) - 2 * field + behind(field, axis) for axis in (0, 1)) / spacing**2

    def outflow(velocity, axis):
        flux = (depth + (h + behind(h, axis)) / 2) * velocity
        return (ahead(flux, axis) - flux) / spacing

    def acceleration(velocity, axis, other):
        """`other` is the other component, on this one's faces."""
        advection = velocity * slope(velocity, axis) + other * slope(velocity, 1 - axis)
        pressure = GRAVITY * (h - behind(h, axis)) / spacing
        return viscosity * laplacian(velocity) - drag * velocity - advection - pressure

    def moved_to_faces(velocity, axis):
        centred = (velocity + ahead(velocity, 1 - axis)) / 2
        return (centred + behind(centred, axis)) / 2

    v_at_u = moved_to_faces(v, 0)
    u_at_v = moved_to_faces(u, 1)
    rise = (viscosity + dt * GRAVITY * depth) * laplacian(h) - drag * h - outflow(u, 0) - outflow(v, 1)
    du = acceleration(u, 0, v_at_u) + coriolis * v_at_u
    dv = acceleration(v, 1, u_at_v) - coriolis * u_at_v
    return state + dt * np.stack([rise, du, dv])
