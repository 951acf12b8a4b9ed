"""`dhlnn bench` enters methods for the benchmark: a sweep over its frozen tasks."""

from dhlnn_cli.benchmark.tasks import SEEDS, all_tasks, check_free, chosen_tasks
from dhlnn_cli.commands.composing.composer import Composer
from dhlnn_cli.commands.composing.outputs import OF_THE_COMMAND
from dhlnn_cli.commands.composing.words import key_of
from dhlnn_cli.errors import UserError


def _tasks(arguments: list[str]) -> list[str]:
    if "task" in map(key_of, arguments):
        raise UserError("Unknown key task. Write tasks=[call,fee] to choose some.")
    given = [word.partition("=")[2] for word in arguments if key_of(word) == "tasks"]
    names = (
        [name.strip(" '\"") for name in given[-1].strip("[]").split(",")] if given else all_tasks()
    )
    if names == [""]:
        raise UserError("tasks=[] chooses nothing. Name at least one, or leave the key out.")
    return chosen_tasks(names)


def run(arguments: list[str]) -> int:
    tasks = _tasks(arguments)
    words = [word for word in arguments if key_of(word) != "tasks"]
    seeds = [f"seed={','.join(map(str, SEEDS))}"] * ("seed" not in map(key_of, words))
    composer = Composer([*seeds, *words])
    composer.arguments = arguments
    given = composer.expand(composer.overrides)
    composer.compose(first := composer.fitting(given[0]))  # which names a misspelt key
    for key in dict.fromkeys(key_of(word) for words in given for word in words):
        if not key.startswith(OF_THE_COMMAND):
            check_free(key)
    if composer.answer_flags(first):
        return 0
    # Each import waits until the checks that do not need it have passed.
    from dhlnn_cli.benchmark.entries import entered
    from dhlnn_cli.commands.composing.combinations import check_cell_count
    from dhlnn_cli.commands.composing.planning import Plan, cell_configs
    from dhlnn_cli.commands.launching.several import run_many

    plan, configs = Plan(composer, "bench", several=True), list(cell_configs(composer, False))
    check_cell_count(len(tasks) * len(configs))
    entries = [(config, composer.keys(config)) for config in configs]
    # The method varies fastest, since the cells of one task and seed share their baselines.
    entries.sort(key=lambda entry: str(entry[1].get("seed")))
    for task in tasks:
        for config, own in entries:
            experiment, marks = entered(task, own)
            plan.add(config, experiment, marks=marks)
    return run_many(composer, plan, "bench")
