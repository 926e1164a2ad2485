#include "vmm/machine/machine.h"

#include <sys/ioctl.h>

/* Three pages in the hole, which KVM needs on Intel CPUs. */
#define TSS_ADDRESS 0xfffbd000

static void power_happened(struct power *power, enum power_event event)
{
	struct machine *machine = container_of(power, struct machine, power);
	const struct vm_config *config = machine->config;
	/* Until Linux has loaded its pvpanic driver, only the console tells of a panic. */
	bool panic = event == POWER_PANIC ||
		     (event == POWER_RESET && console_shows_panic(machine->console));

	if (panic && !atomic_exchange(&machine->panicked, true) && config->continue_on_panic)
		machine->ops->panicked(machine->context);
	if (config->continue_on_panic && event == POWER_PANIC)
		return;
	if (config->continue_on_panic && event == POWER_RESET && config->restart_on_reset)
		vcpus_end(machine, END_RESET, NULL);
	else if (machine->panicked)
		vcpus_end(machine, END_PANIC, "its kernel panicked");
	else
		vcpus_end(machine, event == POWER_OFF ? END_POWER_OFF : END_RESET, NULL);
}

static int add_memory(struct machine *machine, struct error *error)
{
	struct guest_extent extents[2];
	unsigned count =
		guest_extents(guest_page(0), guest_config(machine->guest)->nr_pages, extents);

	for (unsigned i = 0; i < count; i++) {
		struct kvm_userspace_memory_region region = {
			.slot = i,
			.guest_phys_addr = extents[i].address,
			.memory_size = extents[i].size_bytes,
			.userspace_addr =
				(uintptr_t)guest_span(machine->guest, extents[i].address, 1),
		};

		if (extents[i].address + extents[i].size_bytes > BIT(machine->kvm->address_bits))
			return fail(error, EINVAL, "this CPU addresses only %s; lower --memory",
				    SIZE_TEXT(BIT(machine->kvm->address_bits)));
		if (ioctl(machine->fd, KVM_SET_USER_MEMORY_REGION, &region))
			return fail_errno(error, "KVM refused the guest's memory");
	}
	return 0;
}

static int create_kvm_machine(struct machine *machine, struct error *error)
{
	/* KVM's interrupt controllers include a PIC, which the guest is not told about: mask it. */
	struct kvm_irqchip pic = { .chip_id = KVM_IRQCHIP_PIC_MASTER, .chip.pic.imr = 0xff };
	int ret = kvm_create_vm(machine->kvm, &machine->fd, error);

	if (!ret && ioctl(machine->fd, KVM_SET_TSS_ADDR, TSS_ADDRESS))
		ret = fail_errno(error, "KVM_SET_TSS_ADDR");
	if (!ret)
		ret = add_memory(machine, error);
	if (!ret && (ioctl(machine->fd, KVM_CREATE_IRQCHIP, 0) ||
		     ioctl(machine->fd, KVM_SET_IRQCHIP, &pic)))
		ret = fail_errno(error, "KVM cannot create the interrupt controllers");
	return ret;
}

int machine_wire_irq(struct machine *machine, int doorbell, unsigned irq, struct error *error)
{
	struct kvm_irqfd request = { .fd = doorbell, .gsi = irq };

	return ioctl(machine->fd, KVM_IRQFD, &request) ? fail_errno(error, "KVM_IRQFD") : 0;
}

static int add_platform_devices(struct machine *machine, struct error *error)
{
	struct console *console = machine->console;
	int ret = doorbell_create(&machine->notice_doorbell, error);

	machine->power.happened = power_happened;
	power_attach(&machine->power, &machine->ports);
	uart_reset(&console->uart);
	bus_add(&machine->ports, UART_PORT, UART_NR_PORTS, &uart_ops, &console->uart);
	if (!ret)
		ret = machine_wire_irq(machine, machine->notice_doorbell, POWER_NOTICE_IRQ, error);
	return ret ? ret : machine_wire_irq(machine, console->uart.irq_doorbell, UART_IRQ, error);
}

int machine_create(const struct machine *plan, struct machine **created, struct error *error)
{
	struct machine *machine = zalloc(sizeof(*machine));
	int ret = plan->entry.is_linux ? kvm_check_runs_linux(error) : 0;

	*machine = *plan;
	machine->topology = cpu_topology(machine->config);
	machine->fd = machine->notice_doorbell = -1;
	if (!ret)
		ret = create_kvm_machine(machine, error);
	if (!ret)
		ret = add_platform_devices(machine, error);
	if (!ret)
		ret = machine_add_virtio(machine, error);
	while (!ret && machine->nr_vcpus < machine->config->nr_cpus)
		ret = vcpu_create(machine, error);
	if (ret) {
		machine_destroy(machine);
		return ret;
	}
	*created = machine;
	return 0;
}

void machine_destroy(struct machine *machine)
{
	vcpus_set_state(machine, RUN_HALTED);
	for (unsigned i = 0; i < machine->nr_devices; i++)
		machine->slots[i].device->stopping = true;
	guest_set_dying(machine->guest);
	for (unsigned i = 0; i < machine->nr_vcpus; i++)
		vcpu_destroy(&machine->vcpus[i]);
	machine_remove_virtio(machine);
	close_fd(machine->fd);
	close_fd(machine->notice_doorbell);
	free(machine);
}

void machine_notify(struct machine *machine, enum power_notice notice)
{
	machine->power.notices |= notice;
	doorbell_ring(machine->notice_doorbell);
}
