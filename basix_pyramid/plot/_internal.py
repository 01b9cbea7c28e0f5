"""What the layers above may use of `plot`, beside its public names. It is not for users."""

from basix_pyramid.plot._cut import check_view
from basix_pyramid.plot._groups import Skin, draw_skin
