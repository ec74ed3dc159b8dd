"""The examples in each command's help. Those of a command run in order, in an empty folder."""

_POSTERIOR = "mcmc boarding-school --out posterior"

# What each shows, and then its command lines.
EXAMPLES: dict[str, list[tuple[str, ...]]] = {
    "models": [("List the gallery, then copy one to edit", "models", "convert seir mine.plume")],
    "check": [("See what a change does to the inputs", "check seir --set 'beta = 0.3 ± 10%'")],
    "explore": [("Drag the parameters of a model with scenarios", "explore seir-policy")],
    "report": [("Fit, forecast and explain an outbreak", "report boarding-school --out flu.html")],
    "convert": [("Write a model as SBML", "convert seir seir.xml")],
    "solve": [("Print two states at chosen times", "solve seir --variables I,R --at 30,60,90")],
    "forecast": [
        ("Draw a fan chart", "forecast seir --plot fan.png"),
        ("Let chance decide each infection", "forecast sir-counts --solver gillespie --at 10"),
        ("Forecast from a posterior", _POSTERIOR, "forecast boarding-school --draws posterior"),
    ],
    "distribution": [("Plot the density at day 50", "distribution seir --at 50 --plot d.png")],
    "fuzzy": [("Give the range at three levels", "fuzzy predator-prey-fuzzy --alphas 0,0.5,1")],
    "outcomes": [("Compare a lockdown with no action", "outcomes seir-policy --scenario lockdown")],
    "optimise": [
        (
            "Find the least vaccination that makes an overload unlikely",
            "optimise seir-policy --choose doses=0..0.02 --minimise 'final(V)' "
            "--subject-to 'P(overload) <= 0.1'",
        )
    ],
    "sensitivity": [
        ("Rank the inputs by their effect on the peak", "sensitivity seir-policy --variables peak"),
        ("Share out the variance", "sensitivity seir-policy --variables peak --method sobol"),
    ],
    "fit": [("Fit the data that the model names", "fit boarding-school --plot fit.png")],
    "mcmc": [("Sample the posterior, and keep it for --draws", _POSTERIOR)],
    "abc": [("Sample without a likelihood", "abc boarding-school --generations 5 --out posterior")],
    "bootstrap": [
        (
            "Refit 500 times, and keep the draws",
            "bootstrap boarding-school --samples 500 --out refits",
        )
    ],
    "pfilter": [
        (
            "Follow an outbreak through its counts",
            "pfilter boarding-school --solver binomial --step 1/4 --plot states.png",
        )
    ],
    "residuals": [
        (
            "Test what a fit leaves over",
            "fit boarding-school --out best",
            "residuals best/residuals.csv --variables residual",
        )
    ],
    "score": [
        (
            "Fit the first week, and score the forecast of the second",
            "mcmc boarding-school --until 1978-01-28 --out week",
            "score boarding-school --draws week",
        )
    ],
    "backtest": [
        (
            "Forecast three days ahead from each of three days",
            "backtest boarding-school --origins 1978-01-28..1978-01-30 --horizon 3",
        )
    ],
    "stability": [("Give R0 with its formula, and the equilibria", "stability seir")],
    "series": [("Expand the solution to the fifth order", "series logistic --order 5")],
    "compare": [
        ("Measure the error of two solvers", "compare seir --method euler,rk4 --step 1,0.1")
    ],
}
