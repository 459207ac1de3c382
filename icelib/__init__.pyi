# The paper's method.
from .ssa import Glacier as Glacier
from .ssa import simulate as simulate
from .ssa import spin_up as spin_up
from .methods.estimation import estimate as estimate
from .osse.problem import osse_problem as osse_problem
from .osse.run import run_osse as run_osse

# Tools for real glaciers.
from .tools.flowline.building import build_flowline as build_flowline
from .tools.flowline.inference import infer as infer
from .tools.flowline.inference import calibrate as calibrate
from .tools.flowline.posing import flowline_problem as flowline_problem
from .tools.flowline.scoring import score as score
from .tools.flowline.restart import as_glacier as as_glacier
from .tools.flowline.projection import project as project
from .tools.bedmap.mapping import map_bed as map_bed

# Files.
from .io.flowline import read_flowline as read_flowline
from .io.flowline import write_flowline as write_flowline
from .io.grids import open_grid as open_grid
from .io.sampling import regrid as regrid
from .io.tracing import trace as trace
from .datasets.stored import read_posterior as read_posterior

# Parts.
from . import ssa as ssa
from . import problem as problem
from . import filters as filters
from . import neural as neural
from . import scores as scores
from . import io as io
from . import plots as plots
from . import datasets as datasets
from . import course as course

__version__: str
