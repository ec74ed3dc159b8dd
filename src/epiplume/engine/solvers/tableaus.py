"""The coefficients of the Runge-Kutta and Rosenbrock methods."""

from dataclasses import dataclass

Row = tuple[float, ...]


@dataclass(frozen=True)
class Tableau:
    """An explicit method. `a` starts at the second stage.

    The rate at the new point is always worked out, as the next step's first stage. `error` and
    `dense` may give it a weight, after those of the stages.
    """

    order: int
    a: tuple[Row, ...]
    b: Row
    error: Row = ()
    error_order: int = 0  # the power of h in the error estimate
    dense: Row = ()  # of the quartic term that is added to the cubic Hermite interpolant

    def __post_init__(self) -> None:
        if [len(row) for row in (*self.a, self.b)] != list(range(1, len(self.b) + 1)):
            raise ValueError("the rows of a tableau must form a triangle")
        # These are the order conditions of a quadrature; the tests check all the others.
        for k in range(self.order):
            moment = sum(b * c**k for b, c in zip(self.b, self.c, strict=True))
            if abs(moment - 1 / (k + 1)) > 1e-13:
                raise ValueError(f"the tableau is not of order {self.order}")
        if abs(sum(self.error)) > 1e-13 or abs(sum(self.dense)) > 1e-13:
            raise ValueError("the error and dense weights must each add up to 0")

    @property
    def c(self) -> Row:
        return (0.0, *(round(sum(row), 15) for row in self.a))


def _minus(a: Row, b: Row) -> Row:
    return tuple(x - y for x, y in zip(a, b, strict=True))


EULER = Tableau(1, a=(), b=(1,))
HEUN = Tableau(2, a=((1,),), b=(1 / 2, 1 / 2))
RK4 = Tableau(4, a=((1 / 2,), (0, 1 / 2), (0, 0, 1)), b=(1 / 6, 1 / 3, 1 / 3, 1 / 6))

# fmt: off
# Fehlberg (1969), advancing with the fourth-order result as in the textbooks.
_FEHLBERG_4 = (25 / 216, 0, 1408 / 2565, 2197 / 4104, -1 / 5, 0)
FEHLBERG = Tableau(
    4,
    a=(
        (1 / 4,),
        (3 / 32, 9 / 32),
        (1932 / 2197, -7200 / 2197, 7296 / 2197),
        (439 / 216, -8, 3680 / 513, -845 / 4104),
        (-8 / 27, 2, -3544 / 2565, 1859 / 4104, -11 / 40),
    ),
    b=_FEHLBERG_4,
    error=_minus(_FEHLBERG_4, (16 / 135, 0, 6656 / 12825, 28561 / 56430, -9 / 50, 2 / 55)),
    error_order=5,
)

# Tsitouras (2011).
TSITOURAS = Tableau(
    5,
    a=(
        (0.161,),
        (-0.008480655492356989, 0.335480655492357),
        (2.8971530571054935, -6.359448489975075, 4.3622954328695815),
        (5.325864828439257, -11.748883564062828, 7.4955393428898365, -0.09249506636175525),
        (5.86145544294642, -12.92096931784711, 8.159367898576159, -0.071584973281401,
         -0.028269050394068383),
    ),
    b=(0.09646076681806523, 0.01, 0.4798896504144996, 1.379008574103742, -3.290069515436081,
       2.324710524099774),
    error=(-0.00178001105222577714, -0.0008164344596567469, 0.007880878010261995,
           -0.1447110071732629, 0.5823571654525552, -0.45808210592918697, 1 / 66),
    error_order=5,
    dense=(-1.0530884977290216, 0.1017, 2.490627285651253, -16.548102889244902,
           47.37952196281928, -34.87065786149661, 2.5),
)

# Prince and Dormand (1981). Fehlberg's pair of these orders sees no error in x' = f(t).
_PRINCE_8 = (14005451 / 335480064, 0, 0, 0, 0, -59238493 / 1068277825, 181606767 / 758867731,
             561292985 / 797845732, -1041891430 / 1371343529, 760417239 / 1151165299,
             118820643 / 751138087, -528747749 / 2220607170, 1 / 4)
_PRINCE_7 = (13451932 / 455176623, 0, 0, 0, 0, -808719846 / 976000145, 1757004468 / 5645159321,
             656045339 / 265891186, -3867574721 / 1518517206, 465885868 / 322736535,
             53011238 / 667516719, 2 / 45, 0)
PRINCE_DORMAND = Tableau(
    8,
    a=(
        (1 / 18,),
        (1 / 48, 1 / 16),
        (1 / 32, 0, 3 / 32),
        (5 / 16, 0, -75 / 64, 75 / 64),
        (3 / 80, 0, 0, 3 / 16, 3 / 20),
        (29443841 / 614563906, 0, 0, 77736538 / 692538347, -28693883 / 1125000000,
         23124283 / 1800000000),
        (16016141 / 946692911, 0, 0, 61564180 / 158732637, 22789713 / 633445777,
         545815736 / 2771057229, -180193667 / 1043307555),
        (39632708 / 573591083, 0, 0, -433636366 / 683701615, -421739975 / 2616292301,
         100302831 / 723423059, 790204164 / 839813087, 800635310 / 3783071287),
        (246121993 / 1340847787, 0, 0, -37695042795 / 15268766246, -309121744 / 1061227803,
         -12992083 / 490766935, 6005943493 / 2108947869, 393006217 / 1396673457,
         123872331 / 1001029789),
        (-1028468189 / 846180014, 0, 0, 8478235783 / 508512852, 1311729495 / 1432422823,
         -10304129995 / 1701304382, -48777925059 / 3047939560, 15336726248 / 1032824649,
         -45442868181 / 3398467696, 3065993473 / 597172653),
        (185892177 / 718116043, 0, 0, -3185094517 / 667107341, -477755414 / 1098053517,
         -703635378 / 230739211, 5731566787 / 1027545527, 5232866602 / 850066563,
         -4093664535 / 808688257, 3962137247 / 1805957418, 65686358 / 487910083),
        (403863854 / 491063109, 0, 0, -5068492393 / 434740067, -411421997 / 543043805,
         652783627 / 914296604, 11173962825 / 925320556, -13158990841 / 6184727034,
         3936647629 / 1978049680, -160528059 / 685178525, 248638103 / 1413531060, 0),
    ),
    b=_PRINCE_8,
    error=_minus(_PRINCE_8, _PRINCE_7),
    error_order=8,
)


@dataclass(frozen=True)
class RosenbrockTableau:
    """A stiffly accurate method: the last stage is the error, and is added to its own point.

    Stage i solves (1/(gamma h) - J) k = f(t + times[i] h, y + a[i].k) + c[i].k/h + d[i] h df/dt.
    """

    order: int
    gamma: float
    times: Row
    a: tuple[Row, ...]
    c: tuple[Row, ...]
    d: Row
    dense: tuple[Row, Row]


# RODAS, of Hairer and Wanner (1996).
_RODAS_5 = (1.221224509226641, 6.019134481288629, 12.53708332932087, -0.6878860361058950)
RODAS = RosenbrockTableau(
    4,
    gamma=0.25,
    times=(0, 0.386, 0.21, 0.63, 1, 1),
    a=(
        (),
        (1.544,),
        (0.9466785280815826, 0.2557011698983284),
        (3.314825187068521, 2.896124015972201, 0.9986419139977817),
        _RODAS_5,
        (*_RODAS_5, 1),
    ),
    c=(
        (),
        (-5.6688,),
        (-2.430093356833875, -0.2063599157091915),
        (-0.1073529058151375, -9.594562251023355, -20.47028614809616),
        (7.496443313967647, -10.24680431464352, -33.99990352819905, 11.70890893206160),
        (8.083246795921522, -7.981132988064893, -31.52159432874371, 16.31930543123136,
         -6.058818238834054),
    ),
    d=(0.25, -0.1043, 0.1035, -0.0362, 0, 0),
    dense=(
        (10.12623508344586, -7.487995877610167, -34.80091861555747, -7.992771707568823,
         1.025137723295662),
        (-0.6762803392801253, 6.087714651680015, 16.43084320892478, 24.76722511418386,
         -6.594389125716872),
    ),
)
# fmt: on
