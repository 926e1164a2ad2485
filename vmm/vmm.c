#include "vmm/vmm.h"

#include <limits.h>

void vmm_init(struct vmm *vmm, struct pool *pool)
{
	*vmm = (struct vmm){ .pool = pool, .kvm.fd = -1 };
}

static struct vm *lookup(const struct vmm *vmm, const char *name)
{
	struct vm *vm = vmm->vms;

	while (vm && strcmp(vm_name(vm), name) != 0)
		vm = vm->next;
	return vm;
}

/* One pass over the guests, however many there are. */
static void choose_name(const struct vmm *vmm, char name[GUEST_NAME_MAX + 1])
{
	bool taken[POOL_MAX_GUESTS + 1] = { false };
	unsigned number = 0;

	for (const struct vm *vm = vmm->vms; vm; vm = vm->next)
		if (vm->number < POOL_MAX_GUESTS)
			taken[vm->number] = true;
	while (taken[number])
		number++;
	snprintf(name, GUEST_NAME_MAX + 1, "vm%u", number);
}

/* The N of a name like vmN, or UINT_MAX. */
static unsigned number_in(const char *name)
{
	unsigned number = strncmp(name, "vm", 2) ? UINT_MAX : strtoul(name + 2, NULL, 10);
	char plain[GUEST_NAME_MAX + 1];

	snprintf(plain, sizeof(plain), "vm%u", number);
	return strcmp(name, plain) ? UINT_MAX : number;
}

/* With vmm->lock held. The name is taken from now on, although the guest is not yet shown. */
static int enlist(struct vmm *vmm, struct vm *vm, struct error *error)
{
	struct vm **link = &vmm->vms;
	unsigned count = 0;

	if (vmm->closing)
		return fail(error, ESHUTDOWN, "the pool is shutting down");
	if (!*vm_name(vm))
		choose_name(vmm, vm->config.memory.name);
	if (lookup(vmm, vm_name(vm)))
		return fail(error, EEXIST, "a guest named %s exists already; choose another --name",
			    vm_name(vm));
	for (; *link; link = &(*link)->next)
		count++;
	if (count == POOL_MAX_GUESTS)
		return fail(error, ENOSPC, "a pool holds at most %d guests", POOL_MAX_GUESTS);

	int ret = vmm->kvm.fd < 0 ? kvm_open(&vmm->kvm, error) : 0;

	if (ret)
		return ret;
	*link = vm;
	vm->number = number_in(vm_name(vm));
	vm->id = ++vmm->nr_launches;
	vm->refs = 1;
	vmm->nr_alive++;
	return 0;
}

int vmm_launch(struct vmm *vmm, struct vm_config *config, const void *owner, struct vm **launched,
	       struct error *error)
{
	struct vm *vm = zalloc(sizeof(*vm));

	vm->vmm = vmm;
	vm->owner = owner;
	vm->serial_fd = -1;
	vm->config = *config;
	vm_config_init(config);

	pthread_mutex_lock(&vmm->lock);
	int ret = enlist(vmm, vm, error);

	pthread_mutex_unlock(&vmm->lock);
	if (ret) {
		vm_free(vm);
		return ret;
	}
	ret = vm_start(vm, error);
	if (ret) {
		vm_put(vm);
		vmm_retire(vm);
		return ret;
	}
	pthread_mutex_lock(&vmm->lock);
	vm->launched = true;
	pthread_mutex_unlock(&vmm->lock);
	*launched = vm;
	return 0;
}

void vmm_retire(struct vm *vm)
{
	struct vmm *vmm = vm->vmm;
	struct vm **link = &vmm->vms;

	/*
	 * Clients rely on this order: the serial file is complete before the guest leaves the list,
	 * and the guest has left the list before their consoles end.
	 */
	if (vm->console)
		console_end(vm->console, CONSOLE_OUTPUT_ONLY);
	thread_join(&vm->serial_thread);

	pthread_mutex_lock(&vmm->lock);
	while (*link != vm)
		link = &(*link)->next;
	*link = vm->next;
	pthread_mutex_unlock(&vmm->lock);

	if (vm->end_reason)
		vmm->on_event(vmm->context, vm, VM_ENDED, NULL);
	if (vm->console)
		console_end(vm->console, CONSOLE_BOTH_WAYS);

	pthread_mutex_lock(&vmm->lock);
	vm->gone = true;
	pthread_cond_broadcast(&vmm->changed);
	while (vm->refs)
		pthread_cond_wait(&vmm->changed, &vmm->lock);
	pthread_mutex_unlock(&vmm->lock);

	vm_free(vm);

	pthread_mutex_lock(&vmm->lock);
	vmm->nr_alive--;
	pthread_cond_broadcast(&vmm->changed);
	pthread_mutex_unlock(&vmm->lock);
}

void vm_put(struct vm *vm)
{
	struct vmm *vmm = vm->vmm;

	pthread_mutex_lock(&vmm->lock);
	if (!--vm->refs && vm->gone)
		pthread_cond_broadcast(&vmm->changed);
	pthread_mutex_unlock(&vmm->lock);
}

void vm_wait_gone(struct vm *vm)
{
	pthread_mutex_lock(&vm->vmm->lock);
	while (!vm->gone)
		pthread_cond_wait(&vm->vmm->changed, &vm->vmm->lock);
	pthread_mutex_unlock(&vm->vmm->lock);
}

unsigned vmm_list(struct vmm *vmm, struct vm *vms[POOL_MAX_GUESTS])
{
	unsigned count = 0;

	pthread_mutex_lock(&vmm->lock);
	for (struct vm *vm = vmm->vms; vm; vm = vm->next) {
		if (vm->launched) {
			vm->refs++;
			vms[count++] = vm;
		}
	}
	pthread_mutex_unlock(&vmm->lock);
	return count;
}

static int explain_missing(struct vm **vms, unsigned count, const char *name, struct error *error)
{
	struct suggestion suggestion = { .word = name };

	if (!name)
		return fail(error, ENOENT,
			    count ? "there are several guests; name one ('info guests' lists them)"
				  : "there is no guest; launch one first");
	for (unsigned i = 0; i < count; i++)
		suggestion_offer(&suggestion, vm_name(vms[i]));
	if (suggestion.best)
		return fail(error, ENOENT, "no guest is named '%.40s'; did you mean %s?", name,
			    suggestion.best);
	return fail(error, ENOENT, "no guest is named '%.40s'; 'info guests' lists them", name);
}

int vmm_find(struct vmm *vmm, const char *name, struct vm **found, struct error *error)
{
	struct vm *vms[POOL_MAX_GUESTS];
	unsigned count = vmm_list(vmm, vms);

	*found = NULL;
	for (unsigned i = 0; i < count; i++)
		if (name ? !strcmp(vm_name(vms[i]), name) : count == 1)
			*found = vms[i];

	int ret = *found ? 0 : explain_missing(vms, count, name, error);

	for (unsigned i = 0; i < count; i++)
		if (vms[i] != *found)
			vm_put(vms[i]);
	return ret;
}

/* With vmm->lock held. */
static struct vm *find_owned(const struct vmm *vmm, const void *owner)
{
	struct vm *vm = vmm->vms;

	while (vm && vm->owner != owner)
		vm = vm->next;
	return vm;
}

void vmm_end_owned(struct vmm *vmm, const void *owner)
{
	pthread_mutex_lock(&vmm->lock);
	for (struct vm *vm; (vm = find_owned(vmm, owner));) {
		vm_request_end(vm, END_KILLED, NULL);
		pthread_cond_wait(&vmm->changed, &vmm->lock);
	}
	pthread_mutex_unlock(&vmm->lock);
}

void vmm_disown(struct vmm *vmm, const void *owner)
{
	pthread_mutex_lock(&vmm->lock);
	for (struct vm *vm; (vm = find_owned(vmm, owner));)
		vm->owner = NULL;
	pthread_mutex_unlock(&vmm->lock);
}

void vmm_close(struct vmm *vmm, enum end_reason reason)
{
	pthread_mutex_lock(&vmm->lock);
	vmm->closing = true;
	for (struct vm *vm = vmm->vms; vm; vm = vm->next)
		vm_request_end(vm, reason, NULL);
	while (vmm->nr_alive)
		pthread_cond_wait(&vmm->changed, &vmm->lock);
	kvm_close(&vmm->kvm);
	pthread_mutex_unlock(&vmm->lock);
}
