"""Checks of the arguments that `fit` and `trainer` share. This module imports no JAX, since mesh fits use it."""

from typing import TYPE_CHECKING, Any

from jhomog.errors import InputError, one_of, whole_number
from jhomog.problem.problem import Problem, require_readings

if TYPE_CHECKING:
    from jhomog.recipes import Recipe

PRECISIONS = ("float64", "float32")
MOST_RESTARTS = 10_000
"""Restarts differ only in their first weights, so a larger number is a typing error that would run for hours."""


def restart_count(given: Any) -> int:
    if (count := whole_number("restarts", given)) > MOST_RESTARTS:
        raise InputError(f"restarts is {count:,}, and the limit is {MOST_RESTARTS:,}. Four are usually enough.")
    return count


def check_problem(problem: Any) -> None:
    if not isinstance(problem, Problem):
        raise InputError(f"fit takes a Problem, not {type(problem).__name__}. For a file, use read_problem.")
    require_readings(problem)


def recipe_of(given: Any) -> "Recipe":
    from jhomog import recipes

    if isinstance(given, recipes.Recipe):
        return given
    if not isinstance(given, str):
        raise InputError(
            f"the recipe must be 'fast', 'paper' or a Recipe, such as Recipe([adam(1000)]), not {given!r}."
        )
    return getattr(recipes, one_of("recipe", given, ("fast", "paper")))()


def mesh_can_stand_in(given: Any) -> bool:
    """Whether the mesh engine does what the recipe asks: it has the stages of `fast`, and no network of the user's."""
    if isinstance(given, str):
        return one_of("recipe", given, ("fast", "paper")) == "fast"
    recipe = recipe_of(given)
    own = recipe.solution_network is None and recipe.coefficient_network is None and recipe.coefficient_form == "exp"
    return own and list(recipe.stages) == list(recipe_of("fast").stages)
