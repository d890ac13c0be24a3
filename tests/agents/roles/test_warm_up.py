import subprocess
import sys
from pathlib import Path

SCRIPT = """
import gc, sys
from pathlib import Path
from numba.core.registry import CPUDispatcher
import posl
from offline import Seat, messages, passed_on
from posl.simulations.ward import simulate_ward
from posl_agents.roles.warm_up import warm_up

def loaded():
    kernels = (each for each in gc.get_objects() if issubclass(type(each), CPUDispatcher))
    return {(each.__name__, signature) for each in kernels for signature in each.signatures}

folder, settings = Path(sys.argv[1]), posl.load_settings()
model = posl.PooledModel.load(folder / "model")
warm_up(settings, model)
before = loaded()
learner, ensembler = Seat.learner(settings, folder / "l", model=model), Seat.ensembler(settings, folder / "e")
ward = simulate_ward(4, 200)
for lot in ward[:1], ward[1:3], ward[3:]:
    assert ensembler.take(passed_on(learner.take(messages(lot))))
for seat in learner, ensembler:
    seat.role.stage.decode_state(seat.role.stage.encode_state(seat.partition.states.get(ward[-9].subject_id)))
assert before and loaded() == before, loaded() - before
"""


def test_after_the_warm_up_no_kernel_is_left_to_compile(model, tmp_path):
    model.save(tmp_path / "model")
    command = [sys.executable, "-c", SCRIPT, tmp_path]
    done = subprocess.run(command, cwd=Path(__file__).parents[2], capture_output=True, text=True)
    assert done.returncode == 0, done.stderr
