"""The heat equation in time, solved as a sum of modes in space times functions of time.

schedule    the loads as fixed shapes times signals, and the instants that are checked
knots       the times between which the signals are linear
evolution   the search for the modes on one grid
reduced     the equation projected on the modes, and its solution in time
stepping    time steps for that equation, where it is not linear
analysis    the `TransientSolution`, with its gradients
"""
