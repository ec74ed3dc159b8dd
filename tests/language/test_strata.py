import numpy as np
import pytest
from scipy import stats

import epiplume as ep
from epiplume.engine.lowering import lower
from epiplume.jit.products import find_products
from epiplume.language.elements import Elements

from helpers import final, model

AGES = "time 0 to 2 ;; index age = child, adult, old ;; "
SEIR = """
time 0 to 100
index age = 1..16
beta = 0.04 ± 20%
N[age] = read("people.csv", "people")
C[age, age] = read("contacts.csv")
init S[age] = N[age] - I[age]
init E[age] = 0
init I[age] = 0
init I[5] = 10
init R[age] = 0
S[age] -> E[age] @ beta * S[age] * sum(C[age, j] * I[j] / N[j] for j in age)
E[age] -> I[age] @ 0.25 * E[age]
I[age] -> R[age] @ 0.2 * I[age]
"""


def test_sixteen_groups_equal_the_model_written_by_hand(folder):
    rng = np.random.default_rng(0)
    contacts, people = rng.uniform(0, 2, (16, 16)), rng.integers(1000, 9000, 16)
    contacts[3, 7], contacts[2, 2] = 0, 1
    np.savetxt("contacts.csv", contacts, delimiter=",")
    (folder / "people.csv").write_text(
        "age,people\n" + "".join(f"{i + 1},{people[i]}\n" for i in reversed(range(16)))
    )
    lines = ["time 0 to 100", "beta = 0.04 ± 20%"]
    for i, row in enumerate(contacts):
        force = " + ".join(f"I{j} / {people[j]} * {c}" for j, c in enumerate(row))
        lines += [
            f"init S{i} = {people[i]} - I{i}",
            f"init E{i} = 0",
            f"init I{i} = {10 * (i == 4)}",
            f"init R{i} = 0",
        ]
        lines += [
            f"S{i} -> E{i} @ beta * S{i} * ({force})",
            f"E{i} -> I{i} @ 0.25 * E{i}",
            f"I{i} -> R{i} @ 0.2 * I{i}",
        ]
    short, options = ep.parse(SEIR), {"samples": 20, "seed": 1, "rtol": 1e-9}
    assert len(find_products(lower(short).system.rates)) == 16
    ours = ep.forecast(short, variables="R[*],R", **options)
    theirs = final(
        ep.forecast(ep.parse("\n".join(lines)), variables=[f"R{i}" for i in range(16)], **options)
    )
    np.testing.assert_allclose(final(ours), [*theirs, theirs.sum()], rtol=1e-9)
    spectral = max(abs(np.linalg.eigvals(contacts * people[:, None] / people)))
    assert pytest.approx(0.04 / 0.2 * spectral) == ep.stability(short, samples=2).R0


def test_ageing_and_movement_between_several_indices():
    result = ep.solve(
        model(
            AGES
            + "index town = a, b ;; index other = town ;; move[town, town] = [[0, 1], [0, 0]] ;; "
            "init X[age, town] = 0 ;; init X[child, a] = 1 ;; up: X[age, town] -> X[age + 1, town] @ X[age, town] ;; "
            "X[age, town] -> X[age, other] @ move[town, other] * X[age, town] ;; "
            "in_town[town] = sum(X[age, town]) ;; moved = cumulative(up)"
        )
    )
    e = np.exp(-2)
    assert (result["X"][-1], result["in_town[a]"][-1]) == pytest.approx((1, e))
    assert result["X[old,b]"][-1] == pytest.approx((1 - 3 * e) * (1 - e))
    assert result["moved"][-1] == pytest.approx(2 * e + 2 * (1 - 3 * e))


def test_strata_in_every_kind_of_line():
    parsed = model(
        AGES
        + "k[age] = [1, 2, 3] ± 50% ;; w[age] = if(age == old, 10, age) ;; require k[age] < 1.4 * age ;; "
        "init x[age] = 0 ;; f: -> x[age] @ k[age] ;; at 1: x[age] = x[age] + w[age] ;; observe x[age] ;; "
        "outcome y[age] = cumulative(f[age]) ;; scenario s: k[old] = 0"
    )
    assert parsed.uncertain == ("k[child]", "k[adult]", "k[old]")
    truth = ep.solve(parsed, set="k[adult] = 2.5")
    np.testing.assert_allclose(
        [truth[f"x[{x}]"][-1] for x in ("child", "adult", "old")], [3, 7, 16]
    )
    found = ep.fit(parsed, data=truth.to_pandas(), free="k", seed=1)
    np.testing.assert_allclose(list(found.estimates.values()), [1, 2.5, 3], rtol=1e-6)
    result = ep.outcomes(parsed, seed=1)
    assert result.draws["k[adult]"].max() < 2.8
    assert not result.values["s", "y[old]"].any()


@pytest.mark.parametrize(
    "content",
    [
        "1,2,3\n4,5,6\n7,8,9\n",
        ";old;child;adult\nadult;6;4;5\nchild;3;1;2\nold;9;7;8\n",
        "a b c\n0-9 1 2 3\n10-64 4 5 6\n65+ 7 8 9\n",
        "age,child,adult,old\nchild,1,2,3\nadult,4,5,6\nold,7,8,9\nTotal,12,15,18\nSource: us\n",
        "a,b,c,Total\n1,2,3,6\n4,5,6,15\n7,8,9,24\n",
        "old,age,note,child,adult\n9,old,x,7,8\n3,child,y,1,2\n6,adult,z,4,5\n",
        "age,0,10,65\n0,1,2,3\n10,4,5,6\n65,7,8,9\n",
        ",0,1,2\n0,1,2,3\n1,4,5,6\n2,7,8,9\n",
    ],
)
def test_matrices_with_and_without_headings(folder, content):
    (folder / "c.csv").write_text(content)
    parsed = model(
        AGES + 'C[age, age] = read("c.csv") ;; y[age] = sum(C[age, j] * 10^j for j in age)'
    )
    assert ep.solve(parsed).to_pandas().iloc[0, 1:].tolist() == [3210, 6540, 9870]


@pytest.mark.parametrize(
    ("left", "content", "message"),
    [
        ("C[age, age]", "age,a,b,c\nw,1,2,3\nx,4,5,6\ny,7,8,9\nz,1,1,1\n", "4 rows of numbers"),
        ("C[age, age]", "5,2,3,1\n4,5,6,1\n7,8,9,1\n", "3 columns of numbers"),
        ("C[age, age]", "1,2,3\n4,,6\n7,8,9\n", "c.csv:2: a value is missing"),
        ("N[age]", "baby,5\nchild,1\nadult,2\nold,3\n", "4 rows of numbers"),
        ("N[age]", "people,share\n200,0.2\n700,0.7\n100,0.1\n", "Name the one to read"),
        ("N[age]", "Total,6\n", "3 rows of numbers"),
    ],
)
def test_a_table_of_the_wrong_shape_is_refused(folder, left, content, message):
    (folder / "c.csv").write_text(content)
    with pytest.raises(ep.InputError, match=message):
        model(f'{AGES}{left} = read("c.csv") ;; y = t')


@pytest.mark.parametrize(
    ("lines", "message"),
    [
        ("N[age] = [1, 2]", "should be 3 values"),
        ("N[agee] = 1", "Did you mean `age`"),
        ("N[age] = 1 ;; y = N[kid]", "no stratum `kid`"),
        ("N[age] = 1 ;; y = N[age]", "runs over it"),
        ("N[age] = 1 ;; y = N", r"sum\(N\)"),
        ("init I[age] = 1 ;; I[age] -> @ I", r"sum\(I\)"),
        ("init I[age] = 1 ;; I -> @ 1", "1 subscripts, not 0"),
        ("N[age] = 1 ;; y[age] = sum(N[age])", "no index to run over"),
        ("N[age] = 1 ;; N[age] = 2", "defined twice"),
        ("x = [1, 2]", "by stratum"),
        ('N[age] = read("none.csv")', "cannot read"),
        ('N[age] = read("none.csv")', "looked for beside the model"),
        ("index big = 1..1000 ;; x[big, big, big] = 1", "limit"),
        ("index big = 1..999999999", "limit"),
        ("init E = 1 stages 1000", "limit"),
    ],
)
def test_faults_in_strata(lines, message):
    with pytest.raises(ep.InputError, match=message):
        model(AGES + lines)


STAGED = "time 0 to 6 ;; init E = 200 stages 4 ;; init I = 0 ;; out: E -> I @ 0.5 * E ;; "


@pytest.mark.parametrize("rate", ["0.1 * E", "leaving ;; leaving = E / 10"])
def test_a_stay_is_erlang_and_deaths_strike_every_stage(rate):
    result = ep.solve(model(STAGED + f"died = cumulative(death) ;; death: E -> @ {rate}"))
    t = result.times
    np.testing.assert_allclose(
        result["E"], 200 * stats.gamma(4, scale=0.5).sf(t) * np.exp(-0.1 * t), rtol=1e-7
    )
    np.testing.assert_allclose(result["E"] + result["I"] + result["died"], 200)
    assert not any("stage" in name for name in result.variables)


def test_stages_in_whole_numbers_with_events_and_in_r0():
    table = (
        ep.forecast(model(STAGED), solver="gillespie", at=2, samples=20_000, seed=1)
        .to_pandas()
        .set_index("variable")
    )
    law = stats.binom(200, stats.gamma(4, scale=0.5).sf(2))
    assert (table["mean"]["E"], table.sd["E"]) == pytest.approx((law.mean(), law.std()), abs=0.2)
    halved = ep.solve(model(STAGED + "at 1: E = E / 2 ;; at 2: E = E + 50"))["E"][3]
    assert halved == pytest.approx([100, 50] @ stats.gamma(4, scale=0.5).sf([3, 1]))
    assert (
        pytest.approx(0.5 / 0.14)
        == ep.stability("seir", set="init I = 0.001 stages 5", samples=2).R0
    )


@pytest.mark.parametrize("solver", ["auto", "rk4", "rosenbrock", "gillespie"])
@pytest.mark.parametrize("groups", [3, 8])
def test_a_total_alone_is_the_sum_of_its_strata(solver, groups):
    parsed = model(
        f"time 0 to 5 ;; index g = 1..{groups} ;; k ~ uniform(0.1, 1) ;; init A[g] = 50 ;; "
        "init B[g] = 0 ;; A[g] -> B[g] @ k * A[g] ;; A[1] -> @ A[1] ;; ends = B[1] + A[2]"
    )

    def paths(*names):
        return (
            ep.forecast(parsed, variables=names, solver=solver, samples=20, seed=1).paths().values
        )

    parts = paths("B[1]", *(f"A[{g + 1}]" for g in range(groups)))
    totals = paths("A", "ends")
    np.testing.assert_allclose(totals[:, 0], parts[:, 1:].sum(axis=1), rtol=1e-14)
    np.testing.assert_allclose(totals[:, 1], parts[:, 0] + parts[:, 2], rtol=1e-14)


def test_a_line_that_is_too_large_is_refused_after_two_strata(monkeypatch):
    calls, value = [], Elements.value
    monkeypatch.setattr(Elements, "value", lambda *a, **k: calls.append(1) or value(*a, **k))
    with pytest.raises(ep.InputError, match="past the limit"):
        model("index i = 1..1000 ;; p[i] = i * t ;; q[i] = sum(p[j] * p[i] + j for j in i)")
    assert len(calls) < 4000


def test_nested_sums_that_factor_are_written_out_once():
    text = "index i = 1..200\ny = sum(sum(sum(t * a * b * c for a in i) for b in i) for c in i)"
    assert ep.solve(ep.parse(text), at=2)["y"] == pytest.approx([2 * 20_100.0**3])
