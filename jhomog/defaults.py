"""Every prior and tolerance of the statistical model, each with its reason. docs/method.md states the model.

Sizes of errors are in units of each experiment's variation, which is the standard deviation of its readings. Lengths
are shares of the observed region's width.
"""

from typing import NamedTuple


class LogNormal(NamedTuple):
    """The prior of a positive number, by its median and the standard deviation of its logarithm."""

    median: float
    spread: float


# The prior of log A.

SPREAD = LogNormal(0.25, 1.3)
"""The standard deviation of log A about its mean over the specimen. A varies by a few percent to a factor of ten."""
FIRST_SPREAD = 0.7
"""The standard deviation of the process that the networks start under. It is wide, so that the readings lead."""
LEAST_WITHIN = 0.01
"""This share of a process's variance always counts as within the specimen, so the total is finite at any length."""
LENGTH = LogNormal(0.6, 1.1)
"""The correlation length of log A. A G-limit varies on the scale of the specimen, and seldom on a tenth of it."""
SURELY_A_FEATURE = 0.1
"""A process that is shorter than the sensors' spacing cannot be told from grain, unless it is at least this long."""
ROUGHNESS = LogNormal(0.1, 1.7)
"""The reciprocal of the smoothness beyond its least value. It ranges from continuous to nearly analytic fields."""
LEAST_SMOOTHNESS, MOST_SMOOTHNESS = 0.5, 1e6
"""The first gives the exponential kernel, whose draws have no slope. The second stands for an infinite smoothness."""
ROUGHNESS_WITHOUT_GRAINS = LogNormal(5.0, 1.5)
"""The roughness if `smallest_feature = 0` maps the medium itself, which few sensors would make seem smooth."""
SMOOTHNESS_WITH_FEATURE = 2.5
"""The least smoothness with a positive `smallest_feature`. A rougher process has features of every size."""
REFERENCE_SPREAD, REFERENCE_LENGTH = 0.5, 0.175
"""A fixed and generous process, against which the checks measure what the readings themselves can tell."""
HIDDEN = LogNormal(REFERENCE_SPREAD, 1.0)
"""The standard deviation of the hidden variation, which has that length too. A lens may change A by a factor of 20."""
HIDDEN_DISTANCE = 0.5
"""The hidden variation nears its full size this far from the sensors, as in the centre of a box with none inside."""
HIDDEN_POWER = 3
"""Nearer to them it falls as this power of the distance. A lower one widens the bands in gaps too narrow for a lens."""
SCALE_SPREAD = 5.0
"""The standard deviation of the common level of log A about the first guess. It is wide enough to have no effect."""
SPREAD_ABOUT_MEAN = 2.0
"""The standard deviation of a constant or zoned log A about a stated mean. This default allows a factor of 50."""
ANISOTROPY_SPREAD = 1.5
"""The standard deviation of each component of a tensor about the common level. It allows anisotropies of 100."""
FREE_SPREAD = 100.0
"""The standard deviation of an unknown of either sign, in its natural unit. It is too wide to have any effect."""
LOG_SPREAD = 5.0
"""The standard deviation of the logarithm of an unknown that keeps its sign. Its guess may be far off."""

# The prior of sharp layers.

LAYER_ODDS = 0.1
"""The odds of sharp layers against a medium that varies continuously. Users who know of layers mostly state them."""
EXPECTED_JUMPS = 2.0
"""The mean of the Poisson number of interfaces. It is low, so each interface needs support from the readings."""
JUMP = 2.0
"""The standard deviation of a jump in log A. Brick against mineral wool is within two of these."""
INTERFACE_SPREAD = 0.25
"""The standard deviation of a counted interface about its first guess, as a share of the domain. The readings lead."""
GRADING = {"spread": LogNormal(0.05, 2.0), "length": LogNormal(1.0, 0.4)}
"""The smooth variation within the layers. Layers are mostly uniform, and the jumps explain any short features."""
SEARCH_GRADINGS = (0.01, 0.3)
"""Jumps are looked for under these two sizes of that variation, which stand for even and for graded layers."""
MOST_JUMPS = 40
"""The search stops there, because a medium with more interfaces is better described as grains."""
LAYER_TRIES = 4
"""The most sets of interfaces that are fitted. The search nearly always repeats itself before that."""
GRAINS_LEFT = 0.5
"""Jumps that leave this share of the grains' strength unexplained are taken for grains themselves."""
LAYER_CELLS = {1: 320, 2: 48, 3: 12}
"""The most cells between which A may jump, by the dimension. The mesh must follow them all."""
LAYER_MARGIN, SAME_PLACE = 1e-3, 1e-4
"""A sensor this near an end, or another sensor, starts no cell of its own. No reading could tell so thin a cell's A."""

# The sizes of the errors.

NOISE = LogNormal(0.005, 2.3)
"""The noise that is not stated. The range runs from the solvers' own error to half of the variation."""
NOISE_RATIO = LogNormal(1.0, 0.7)
"""The ratio of one experiment's noise to the common level. Experiments mostly share their instruments."""
LEAST_SIGNAL = 0.1
"""An experiment's noise scales with its signal, which counts as at least this. A flat one still has noise."""
NOISE_FLOOR = 1e-4
"""The least noise. Neither engine solves the equation much more closely."""
UNSEEN_NOISE = 0.05
"""The noise that is assumed if there are no more sensors than unknowns, so that the readings cannot show their own."""
PROPORTIONAL = LogNormal(5.0, 1.0)
"""The ratio of proportional noise to the constant noise beside it. Where it is present, it is the larger part."""
GRAINS = LogNormal(0.01, 1.6)
"""How far random grains move a specimen's mean of log A. That is about 1 / sqrt(count), for 10 to a million grains."""
GRAIN_CONTRAST = 1.0
"""The standard deviation of log A among grains. The readings cannot tell it, and only two corrections depend on it."""
CORRECTOR = LogNormal(0.001, 1.5)
"""The corrector, as a length. It is about a tenth of the size of a grain."""
BOUNDARY_LAYER = LogNormal(0.003, 1.2)
"""The shift of the boundary values by the corrector, which is of the same order."""
WRONG_BOUNDARY = LogNormal(1.0, 2.5)
"""The error of a boundary value that was stated wrongly. It reaches to a mix-up of degrees Celsius and kelvins."""

# The shape of a log's drift, which is fixed.

DRIFT_LENGTHS = (0.3, 1.2, 5.0)
"""The correlation times of the drift's slow parts, as shares of the log. They run from wandering to a steady bias."""
DRIFT_WITH_SIGNAL = 0.5
"""The share of the slow variance that is in proportion to the signal, as an error of calibration is."""
FAST_SHARE, FAST_SPAN = 0.4, 0.1
"""The fast part's share of the variance, in means over this span of a log. It keeps fine detail from ruling a fit."""
LEAST_DRIFT = 0.1
"""No model is exact, so the drift is at least this share of one reading's noise. More readings do not remove it."""

# The prior odds of each hypothesis against plain noise.

UNDERSTATED_ODDS = 0.5
"""A stated noise is often an instrument's data sheet, which knows nothing of how the sensors were mounted."""
PROPORTIONAL_ODDS = 0.2
"""Most instruments have a constant error."""
PERIODIC_ODDS = 0.5
"""Periodic grains leave a corrector and a boundary layer, and nothing else."""
GRAIN_ODDS = 1.0
"""Random grains are as likely as none."""
GRAIN_ODDS_IF_DESCRIBED = 0.03
"""They are far less likely if the user has said how the medium varies: by a constant, zones or a whole prior."""
WRONG_BOUNDARY_ODDS = 0.002
"""The problem is taken to be stated correctly, unless the readings leave no doubt."""
LEAST_SPARE = 3
"""The fewest degrees of freedom (sensors beyond the unknowns) that can tell one kind of error from another."""
FEW_LOGS = 8
"""With fewer logs, grains around a constant A cannot be told from each log's own drift, which allows for them."""
DECISIVE_ODDS = 7.0
"""The summary reports the simplest hypothesis that no other beats by these odds. The bands average over all of them."""
KEEPING_THE_LEAD = 0.3
"""The leading hypothesis gets this bonus in log evidence in the next round, or the rounds would alternate at a tie."""
PRIOR_CONFLICT = 5.0
"""A stated prior is in conflict with the readings if it lowers their log evidence by so much, or odds of 150 to 1."""

# What a problem may have left out.

LEFT_OUT = {"anisotropy": 0.5, "flow": 2.0, "loss": 4.0, "factor": 0.3}
"""The standard deviation of each term's strength: in log A, in b size / A, in h size^2 / A, and in log m at a typical
u. Each would change u by about a quarter. A much stronger one could hardly have been overlooked."""
MISSING_ODDS = 100.0
"""The prior odds against each missing term. A problem is taken to be stated correctly unless there is little doubt."""
MODE_ERROR = 0.01
"""The relative error of a missing term's effect, which comes from a coarse mesh. Finer detail in it is no evidence."""
HINT = 0.1
"""A term is weighed in full only if its score test has a smaller p-value. Others cannot come near `MISSING_ODDS`."""

# Outliers.

FIRST_OUTLIER = 0.01
"""The prior odds that a problem has an outlier. They are low because each outlier raises a warning."""
FURTHER_OUTLIER = 0.05
"""The prior odds of each further outlier. Where one sensor has failed, another is more likely to have failed too."""
OUTLIER_SCALE = 0.3
"""The scale of an outlier's Cauchy distribution. A failed sensor is off by a good part of the variation."""
MOST_OUTLIERS = 0.15
"""The greatest share of the sensor groups that may be outliers. More are a sign of a wrong model, and are left in."""
LEAST_OUTLIER = 0.005
"""The least error of an outlier. The model's own error at a kink or a corner can be this large."""
LOOKAHEAD, MOST_TRIED = 10, 100
"""The groups tried beyond the best set, since outliers hide one another, and in all. Each costs a linear solve."""
BORNE_OUT = 1.5
"""A known noise is believed if the other readings scatter with less than so many times its variance."""
KNOWN_SHARE = 0.99
"""The noise counts as known if this share of the errors' variance is, so that the estimated rest cannot matter."""
NORMAL_FREEDOM = 30
"""A believed noise adds so many degrees of freedom, with which Student's t is practically the normal distribution."""
MEDIUM_FREEDOM = 5.0
"""The degrees of freedom of Student's t for grains, edges and drifts, whose tails are longer than a Gaussian's."""

# Ripples. Their frequencies are counted in periods across the sensors.

SLOWEST_RIPPLE = 7.0
"""A slower wave is not separate in scale from the specimen, and counts as a feature of A*."""
FASTEST_RIPPLE = 31.0
"""A faster ripple cannot be taken for a feature of A*, and is left to the error model."""
RIPPLE_SEPARATION = 1.6
"""The polynomial for the rest of u has at most this degree per period. At twice that it could follow the ripple."""
SLOW_DEGREE = 0.9
"""A ripple is judged beside a polynomial of this degree per period, which is far too low to follow it."""
SENSORS_PER_PERIOD, READINGS_PER_WAVE = 2.5, 40
"""A period needs more than Nyquist's two sensors. A wave has nine numbers, and needs several readings for each."""
MOST_WAVES, ENVELOPE_TERMS, MOST_DEGREE = 4, 4, 24
"""The most sinusoids, the terms of each one's amplitude, and the polynomial's highest degree. More would fit noise."""
RIPPLE_SENSORS, RIPPLE_READINGS = 60, 600
"""Fewer sensors cannot tell a ripple from noise. The search uses at most so many readings, to save time."""
WAVE_GAIN, RIPPLE_GAIN = 10.0, 15.0
"""The fall of the information criterion that a further wave needs, and that a ripple needs. 10 is odds of 150 to 1."""
RIPPLE_GAP = 0.55
"""A polynomial of the highest degree must leave this share of a ripple. It takes up more of a jump or a bump in A."""

# Tolerances of the search for the sizes.

LONGEST_STEP = 1.5
"""The most that a scoring step may change the logarithm of a size. The quadratic model does not hold much farther."""
MOST_STEPS = 30
"""The most scoring steps in one search. They are enough to cross the whole range of any size."""
LEAST_SHARE_OF_STEP = 0.1
"""A step that lowers the objective is cut to a third. Below this share of its length, the search is at its end."""
LEAST_GAIN = 0.02
"""The search ends when a step promises less log evidence than this, which is a fifth of a standard deviation."""
LEAST_SHARP_GAIN = 1e-10
"""This replaces `LEAST_GAIN` where a gradient is needed. The sizes are then within 1e-5 deviations of the peak."""
OTHER_LENGTH = 1.4
"""A length that is shorter by this factor, about its own uncertainty, may belong to another maximum and is tried."""
SAME_MAXIMUM = 0.2
"""A second start has found another maximum only if it gains this much. Less is the first one, reached more closely."""
HOPELESS = 6.0
"""A hypothesis that cannot come within this log evidence of the best has no weight, and is not followed."""
WEAKEST_MODE = 0.005
"""A mode whose variance at the sensors is a smaller share of the noise's is left to its prior."""
LEAST_VARIANCE = 1e-12
"""A mode of the prior with a smaller variance is lost in rounding, and the engines leave it out."""
FAINTEST_HIDDEN = 0.002
"""A mode of the hidden variation with a smaller share of its size is left out. Dense sensors leave no mode at all."""
LEAST_CHANCE = 0.01
"""A less probable hypothesis is left out of the average, because it cannot move a 95% interval much."""
DRAWS = {False: 64, True: 12}
"""The draws of each hypothesis's sizes that the bands average over, by whether the problem is `LARGE`."""
LARGE = 200
"""From about so many parameters or sensors, each draw costs milliseconds, and the sizes are less uncertain."""

# Tolerances of the fitting loop.

CAUTION = 0.15
"""The noise is taken to be at least this share of the misfit, or of the last round's floor if that is less."""
PASSES = 4
"""The most times that the outliers and the drift are renewed in one round. The next round goes on from there."""
LINEAR_RANGE = 0.15
"""Outliers are judged only once log A changes by less than this. Before that, nonlinearity can imitate them."""
SAME_ERRORS = 0.15
"""Two rounds agree if the errors' standard deviations differ by a smaller share, which hardly changes the estimate."""
SAME_DRIFT = 0.1
"""The drift is renewed while its size changes by a larger share."""
SAME_ESTIMATE = 0.3
"""Two estimates agree if they differ by fewer standard deviations. Gauss-Newton's next step is then far smaller."""
BY_CHANCE = 4.0
"""A rise of the misfit by fewer standard deviations may be chance, and does not rule out the posterior mean."""

# Tolerances of the engines' steps. Their objective counts squared standard deviations.

MOST_UNKNOWNS, FIRST_LOOK_UNKNOWNS = 1100, 400
"""About how many nodal values A has on the mesh, and in a first look. The evidence costs the cube of that number."""
MOST_CELLS = 48
"""The most cells of a smooth A along one axis. Each is a fifth of the length that is `SURELY_A_FEATURE`."""
MOST_ROUNDS = 14
"""A fit on the mesh takes three to six rounds. Many more are a sign of a wrong problem."""
MOST_CHECKS = 8
"""The most times that the readings are corrected for the mesh's error. Two or three are usually enough."""
FINE_ENOUGH = 1e-3
"""However exact the readings are, refinement ends when halving changes u by less than this share of its variation."""
WORTH_A_WARNING = 0.01
"""An error of the mesh raises a warning from this share of the variation of u. A smaller one only widens bands."""
MESH_STEPS = 6
"""The most Gauss-Newton steps in one round on the mesh, after which the prior and the errors are out of date."""
LONGEST_MESH_STEP = 2.0
"""The most that one Gauss-Newton step may change log A anywhere. The readings are far from linear over more."""
WIDEST = 25.0
"""How far log A may go from the first guess. The solver loses its digits beyond that."""
LEAST_MESH_GAIN, LEAST_NETWORK_GAIN = 0.05, 0.3
"""A smaller fall of the objective is not worth a further step. The networks creep on for long without changing A."""
FIRST_NOISE = 0.1
"""The networks start under this noise. It is large, so that an untrained u cannot pull A far."""
SETTLED = 0.1
"""`settle` measures errors in u and in log A in this share of the standard error of the readings' mean."""
LEVEL_WEIGHT = 0.01
"""If only fluxes are stated, nothing but the readings fixes the level of u. They keep this small weight in `settle`."""
JITTER = 1e-3
"""How far the networks' log A may depart from the prior's modes. A network is never exactly a draw of the process."""

# When the method `auto` leaves the networks for the mesh.

SHORTEST_FOR_NETWORKS = {1: 0.1, 2: 0.15, 3: 0.3}
"""The shortest correlation length that the default network for A follows, by the number of its coordinates."""
NEGLIGIBLE = 0.005
"""A smaller error of the networks, in log A or in u, is not worth a second fit, however narrow the band is."""
SMALL_PART = 0.2
"""If the sensors span a smaller share of every axis, too few of the networks' residual points lie among them."""
