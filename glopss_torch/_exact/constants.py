"""The constants of Newton's method that its tensor, Numba and Triton forms share.

Each form has its own line search and its own tolerance for a linear solve, since what is cheap
differs: a step is a loop over pairs on a CPU, and a number of launches on a GPU.
"""

BARRIER = 2.0  # times α; with it, w = [slack]₊ / 2 and λ · degree = α
START_NEIGHBOURS = 3  # the first guess assumes this many: half the default degree, on each side
STIFF = 30.0  # above this cost to a nearest neighbour, plain Newton may crawl
PLAIN_STEPS = 25  # an ordinary graph takes 4 to 9
SINGULAR = 1e-13  # least curvature that keeps a bipartite graph's Hessian definite in float64
DRIFT = 1e-13  # how far the carried slack may be from λ_i + λ_j − cost, relative to λ_i + λ_j
SETTLED = 1e-14  # a relative error that is rounding; it would hide those of nodes on a finer scale
OUTLIER = STIFF**2  # past this λ, a node's tiny degree is lost in the error of a rough step
ACCURATE = 1e-6  # of a linear solve with such a node, or while the barrier is being lowered
WARM_EXPONENT = 0.9  # an ordinary λ grows about as the scale to this power

FLOAT32_TOL = 2e-6  # float32 cannot resolve a smaller residual
FLOAT32_TIE = 1e-3  # nor tell a smaller relative spread of distances from a tie
