/* The release's number. */
#ifndef VMM_VERSION_H
#define VMM_VERSION_H

#define BUDDYVM_VERSION "0.2.0"

#endif
