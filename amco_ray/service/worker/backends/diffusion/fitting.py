"""Making a model and its drawing fit the device, by one saving after another."""

from collections.abc import Callable

from amco_ray.pictures.picture import Size, format_size
from amco_ray.service.messages import DrawRequest
from amco_ray.service.worker import host_ram
from amco_ray.service.worker.backends.diffusion import devices
from amco_ray.service.worker.backends.diffusion.budget import WEIGHTS_SHARE, MemoryBudget
from amco_ray.service.worker.backends.diffusion.model import LoadedModel
from amco_ray.service.worker.backends.diffusion.savings import PLAIN, LearnedSavings, Saving
from amco_ray.service.worker.backends.diffusion.tiers import ModelTiers
from amco_ray.service.worker.backends.diffusion.vaes import VaeOutOfMemory
from amco_ray.service.worker.backends.protocol import Drawing
from amco_ray.service.worker.watchdog import allow_slow_work


class DeviceFitter:
    """Puts a model on the device, and draws again in less memory whenever that runs out.

    A batch of several images is left to the caller to halve. For one image, other models leave the
    device, then the VAE works in tiles, then the parts take turns, and then single layers do.
    """

    def __init__(self, tiers: ModelTiers, budget: MemoryBudget, device: str) -> None:
        self._tiers = tiers
        self._budget = budget
        self._device = device
        self.learned = LearnedSavings()

    def place(self, model: LoadedModel, size: Size) -> Saving:
        """Put the model where it draws pictures of this size. Raises MemoryError if nowhere."""
        saving = self.learned.for_size(model.stamp, size)
        if saving != PLAIN:
            self.learned.forget_outgrown(model.stamp, self._capacity_bytes())
            saving = self.learned.for_size(model.stamp, size)
        return self._place(model, saving)

    def draw(
        self, model: LoadedModel, request: DrawRequest, draw: Callable[[Saving], list[Drawing]]
    ) -> list[Drawing]:
        """Call `draw` with ever greater savings, until it succeeds or there are no more."""
        size = request.image_size
        saving = self.place(model, size)
        ran_out = False
        while True:
            try:
                drawings = draw(saving)
                break
            except Exception as error:
                if not devices.is_out_of_memory(error):
                    raise
                in_vae = isinstance(error, VaeOutOfMemory)
            allow_slow_work()  # moving weights reports no steps, and offloaded steps are slow
            # Only after the `except` block does the error's traceback let go of the tensors.
            devices.release_memory(self._device)
            ran_out = True
            images = len(request.seeds)
            greater = self._greater_saving(model, size, saving, in_vae) if images == 1 else None
            if greater is None:
                raise MemoryError(
                    f"out of memory for {images} images of {format_size(size)} with {model.name}"
                )
            saving = self._place(model, greater)
        if saving != PLAIN:
            self.learned.remember(model.stamp, size, saving, self._capacity_bytes())
        return [drawing._replace(ran_out_of_memory=ran_out) for drawing in drawings]

    def _greater_saving(
        self, model: LoadedModel, size: Size, saving: Saving, in_vae: bool
    ) -> Saving | None:
        if self._tiers.evict_another(model.name):
            is_alone = self._tiers.device_bytes() <= model.nbytes
            # Where the cache shares the memory, being alone each time would mean never caching.
            return saving._replace(alone=is_alone and not self._budget.is_one_memory)
        # Tiles change the picture a little, and would not help any other part.
        if in_vae and not saving.tiled and model.can_tile(size):
            return saving._replace(tiled=True)
        if saving.offload == "blocks" or not self._can_offload(model):
            return None
        return saving._replace(offload="parts" if saving.offload == "none" else "blocks")

    def _place(self, model: LoadedModel, saving: Saving) -> Saving:
        """Put the model where the saving says. Returns that, with offloading if it did not fit."""
        while saving.alone and self._tiers.evict_another(model.name):
            pass
        if saving.offload == "none":
            if self._move_to_device(model):
                return saving
            saving = saving._replace(offload="parts")
        if not self._can_offload(model):
            raise MemoryError(f"out of memory for the weights of {model.name}")
        model.leave_device()
        return saving

    def _move_to_device(self, model: LoadedModel) -> bool:
        """Evict others as needed. Returns False if the model does not fit, even alone."""
        if not (model.placement.is_on_device or self._budget.is_one_memory):
            while model.nbytes > WEIGHTS_SHARE * devices.free_bytes(self._device):
                if not self._tiers.evict_another(model.name):
                    break
            # Some drivers would spill into the host's RAM, with no error and very slowly.
            if model.nbytes > devices.free_bytes(self._device):
                return False
        keep_host_copy = self._budget.max_cached != 0 and not self._budget.is_one_memory
        while True:
            try:
                model.enter_device(keep_host_copy)
                return True
            except Exception as error:
                if not devices.is_out_of_memory(error):
                    raise
            devices.release_memory(self._device)
            if not self._tiers.evict_another(model.name):
                return False

    def _can_offload(self, model: LoadedModel) -> bool:
        """Whether the host's RAM is another memory, and has the weights or room for them."""
        if self._budget.is_one_memory:
            return False
        if model.placement.has_host_copy or not model.placement.is_on_device:
            return True
        while model.nbytes > host_ram.read_host_ram().spare_bytes:
            if not self._tiers.shrink_cache():
                return False
        return True

    def _capacity_bytes(self) -> float:
        """What would be free on the device with none of this worker's models there."""
        return devices.free_bytes(self._device) + self._tiers.device_bytes()
