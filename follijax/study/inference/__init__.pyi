from . import choice as choice
from . import linear_model as linear_model
from . import shares as shares
from . import survival as survival
