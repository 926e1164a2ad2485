#include "devices/pci/msix.h"

#define PENDING_OFFSET (MSIX_BYTES / 2)
#define CONTROL_BITS (PCI_MSIX_FLAGS_ENABLE | PCI_MSIX_FLAGS_MASKALL)

/* The words of an entry. */
enum {
	ADDRESS_LOW,
	ADDRESS_HIGH,
	DATA,
	VECTOR_CONTROL
};

void msix_init(struct msix *msix, struct pci_function *function, uint32_t bar_offset)
{
	const struct {
		uint8_t id, next;
		uint16_t control;
		uint32_t table, pending;
	} capability = { PCI_CAP_ID_MSIX, 0, msix->nr_vectors - 1, bar_offset,
			 bar_offset + PENDING_OFFSET };

	assert(msix->nr_vectors <= MSIX_MAX_VECTORS);
	msix->capability = pci_add_capability(function, &capability, sizeof(capability));
	pci_config_allow(function, msix->capability + PCI_MSIX_FLAGS, 2, CONTROL_BITS);
	for (unsigned vector = 0; vector < msix->nr_vectors; vector++)
		msix->table[vector][VECTOR_CONTROL] = PCI_MSIX_ENTRY_CTRL_MASKBIT;
}

static void send_pending(struct msix *msix)
{
	assert_locked(&msix->lock);
	for_each_bit(vector, msix->control == PCI_MSIX_FLAGS_ENABLE ? msix->pending : 0) {
		const uint32_t *entry = msix->table[vector];

		if (entry[VECTOR_CONTROL] & PCI_MSIX_ENTRY_CTRL_MASKBIT)
			continue;
		msix->pending &= ~BIT(vector);
		msix->send(msix->context, (uint64_t)entry[ADDRESS_HIGH] << 32 | entry[ADDRESS_LOW],
			   entry[DATA]);
	}
}

void msix_follow_config(struct msix *msix, const struct pci_function *function)
{
	pthread_mutex_lock(&msix->lock);
	msix->control =
		pci_config_get(function, msix->capability + PCI_MSIX_FLAGS, 2) & CONTROL_BITS;
	send_pending(msix);
	pthread_mutex_unlock(&msix->lock);
}

void msix_transfer(struct msix *msix, const struct pci_function *function, struct codec *codec)
{
	pthread_mutex_lock(&msix->lock);
	codec_bytes(codec, msix->table, (size_t)msix->nr_vectors * PCI_MSIX_ENTRY_SIZE);
	codec_bounded(codec, msix->pending, 4, BIT(msix->nr_vectors) - 1);
	pthread_mutex_unlock(&msix->lock);
	msix_follow_config(msix, function);
}

static bool in_table(const struct msix *msix, uint64_t offset, unsigned size)
{
	return offset + size <= msix->nr_vectors * PCI_MSIX_ENTRY_SIZE;
}

uint64_t msix_read(struct msix *msix, uint64_t offset, unsigned size)
{
	uint64_t value = 0;

	pthread_mutex_lock(&msix->lock);
	if (in_table(msix, offset, size))
		memcpy(&value, (uint8_t *)msix->table + offset, size);
	else if (offset == PENDING_OFFSET)
		value = msix->pending;
	pthread_mutex_unlock(&msix->lock);
	return value;
}

void msix_write(struct msix *msix, uint64_t offset, unsigned size, uint64_t value)
{
	pthread_mutex_lock(&msix->lock);
	if (in_table(msix, offset, size))
		memcpy((uint8_t *)msix->table + offset, &value, size);
	send_pending(msix);
	pthread_mutex_unlock(&msix->lock);
}

void msix_raise(struct msix *msix, unsigned vector)
{
	pthread_mutex_lock(&msix->lock);
	if (vector < msix->nr_vectors && (msix->control & PCI_MSIX_FLAGS_ENABLE))
		msix->pending |= BIT(vector);
	send_pending(msix);
	pthread_mutex_unlock(&msix->lock);
}
