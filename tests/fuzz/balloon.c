/* virtio-balloon and the pool behind it. The input is flags:1 and a driver's script. */
#include "mm/balloon/state.h"
#include "tests/fuzz/driver.h"

enum {
	FLAG_POPULATE = 1,
	FLAG_PIN = 2
};

enum action {
	SET_SIZE, /* pages:2 */
	SET_AUTO,
	ASK_STATS,
	FLUSH,
	NR_ACTIONS
};

static void host_step(struct virtio_device *device, struct input *input)
{
	enum action action = take(input, 1) % NR_ACTIONS;
	struct guest *guest = device->guest;
	struct error error = { "" };

	if (action == SET_SIZE) {
		succeeded(balloon_set_size(guest, take(input, 2) + 1, &error), &error);
	} else if (action == SET_AUTO) {
		balloon_set_auto(guest);
	} else if (action == ASK_STATS) {
		pthread_mutex_lock(&guest->balloon->lock);
		balloon_ask_stats(guest);
		pthread_mutex_unlock(&guest->balloon->lock);
	} else {
		balloon_flush(guest);
	}
}

void fuzz(struct input *input)
{
	struct guest_config config = guest_config_of(SMALL_GUEST_PAGES);
	unsigned flags = take(input, 1);

	config.pin = flags & FLAG_PIN;
	config.populate = flags & (FLAG_POPULATE | FLAG_PIN);
	struct guest *guest = guest_begin(&config);

	drive(virtio_balloon_create(guest), input, host_step);
	assert(guest_stat(guest, STAT_BALLOONED) <= config.nr_pages);
	assert(!config.pin || guest_stat(guest, STAT_RESIDENT) == config.nr_pages);
	guest_end(guest);
}
