//! The library that `mbcfctl mpirun` preloads into Open MPI's ranks.
//!
//! The settings in a rank's environment select the parts of Open MPI that are right for every
//! program. Faster parts exist, with faults in a few calls. This library selects those when MPI
//! starts, and mends the calls, so a program that does not get the library is only slower.
//!
//! | Module | Calls | What it does |
//! |---|---|---|
//! | `choice`, `lifecycle` | `MPI_Init`, `MPI_Finalize` and their kin | Selects the parts; skips a sleep |
//! | `kallsyms` | `fopen`, within `MPI_Init` | Spares libfabric a slow search |
//! | `matched` | `MPI_Mrecv`, `MPI_Imrecv` | Unpacks derived datatypes; uses handles again |
//! | `buffered` | `MPI_Bsend_init`, `MPI_Start`, `MPI_Startall`, `MPI_Request_free` | Sends new data at each start |
//! | `offset` | Every persistent send | Sends from where the datatype begins |
//! | `cancel` | `MPI_Cancel` | Leaves a send alone |
//! | `spawn` | `MPI_Comm_spawn`, `MPI_Comm_spawn_multiple` | Has the children select the same |
//! | `status` | `MPI_Request_get_status` | Fills in all of an empty status |
//! | `accumulate` | `MPI_Accumulate` and its kin | Moves all the pieces at once |
//! | `threads` | Every wait | Yields to the thread that it waits for |
//! | `blocking` | Every blocking send | Waits as other calls do, and so yields too |
//! | `completion` | Every send with a request | Lets no other thread have the request too early |
//! | `windows` | `MPI_Win_create`, `MPI_Win_allocate`, `MPI_Win_create_dynamic` | Refuses what would go wrong |
//!
//! It is built without an MPI and links to none. Under any MPI but Open MPI it passes each call on.

mod accumulate;
mod blocking;
mod buffered;
mod cancel;
mod choice;
mod completion;
mod datatype;
mod kallsyms;
mod lifecycle;
mod matched;
mod mpi;
mod offset;
mod pml;
mod spawn;
mod status;
mod stderr;
mod symbols;
mod threads;
mod windows;
